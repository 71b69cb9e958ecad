# Generalised estimating equations: geepack's numbers on unequal clusters.
source("common.R")
library(geepack)
set.seed(as.integer(Sys.getenv("SEED", 5)))

# geepack's unstructured correlation needs visits without gaps, so `gappy` drops rows for the other structures only.
sizes <- c(4, sample(1:4, 59, replace = TRUE, prob = c(1, 1, 2, 6)))
data <- data.frame(id = rep(1:60, sizes), t = sequence(sizes))
n <- nrow(data)
shared <- rnorm(60, sd = 0.6)[data$id]
data <- within(data, {
  x <- round(runif(n, -1, 1), 2)
  g <- factor(c("a", "b", "c")[id %% 3 + 1])
  w <- round(runif(n, 0.5, 3), 1)
  exposure <- sample(1:4, n, TRUE)
  y <- round(5 + x + shared + rnorm(n), 2)
  count <- rpois(n, exposure * exp(1 + x / 2 + shared / 2))
  event <- rbinom(n, 1, plogis(x + 2 * shared))
  hits <- rbinom(n, 6 + exposure, plogis(x + shared))
  misses <- 6 + exposure - hits
  size <- round(rgamma(n, 5) * exp(x / 3 + shared / 2), 2)
  gappy <- t != 2 | id %% 4 != 0
})

case <- function(formula, family, corstr, weighted = FALSE, gaps = FALSE) {
  d <- if (gaps) data[data$gappy, ] else data
  d$prior <- if (weighted) d$w else 1
  tight <- geese.control(epsilon = 1e-12, maxit = 500)
  call <- list(as.formula(formula), family, d, weights = d$prior, id = d$id, waves = d$t, corstr = corstr, control = tight)
  fit <- do.call(geeglm, call)
  list(
    formula = formula, family = family$family, link = family$link, correlation = corstr, weighted = weighted, gaps = gaps,
    params = unname(coef(fit)), robust = sqrt(diag(fit$geese$vbeta)), naive = sqrt(diag(fit$geese$vbeta.naiv)),
    alpha = I(unname(fit$geese$alpha)), scale = unname(fit$geese$gamma), qic = unname(QIC(fit)["QIC"])
  )
}
cases <- list(
  case("y ~ x + g", gaussian(), "independence"), case("y ~ x + g", gaussian(), "exchangeable"),
  case("y ~ x + g", gaussian(), "ar1", gaps = TRUE), case("y ~ x + g", gaussian("log"), "unstructured"),
  case("y ~ x", gaussian(), "exchangeable", weighted = TRUE), case("y ~ x", gaussian(), "ar1", weighted = TRUE),
  case("y ~ x", gaussian(), "unstructured", weighted = TRUE),
  case("event ~ x + g", binomial(), "ar1"), case("event ~ x", binomial("probit"), "unstructured"),
  case("event ~ x", binomial("cloglog"), "exchangeable", gaps = TRUE),
  case("cbind(hits, misses) ~ x + g", binomial(), "exchangeable"),
  case("count ~ x + offset(log(exposure))", poisson(), "ar1", gaps = TRUE), case("count ~ x", poisson("identity"), "ar1"),
  case("size ~ x + g", Gamma(), "exchangeable"), case("size ~ x", Gamma("log"), "unstructured")
)

data(ohio)
tight <- geese.control(epsilon = 1e-12)
fit <- geeglm(resp ~ age * smoke, binomial, ohio, id = id, corstr = "ar1", control = tight)
small <- geeglm(resp ~ age, binomial, ohio, id = id, corstr = "ar1", control = tight)
tests <- list(terms = anova(fit)$X2, nested = anova(fit, small)$X2, summary = printed(summary(fit)))
save_answers(c(list(data = frame(data), cases = cases), tests), "gee")
