source("common.R")
library(MASS)
library(sandwich)

set.seed(31)
n <- 48
d <- data.frame(x = round(runif(n), 3), z = round(rnorm(n), 3), g = factor(sample(letters[1:3], n, TRUE, 3:1)),
                w = sample(1:4, n, TRUE), e = round(runif(n, 1, 1.2), 3), id = sample(9, n, TRUE),
                m = sample(8:20, n, TRUE))
mu <- with(d, exp(1.5 + 0.6 * x + 0.1 * z + 0.3 * (g == "b")))
d <- transform(d, y = round(rgamma(n, 12, 12 / mu), 3), k = rpois(n, mu), over = rnbinom(n, mu = 2 * mu, size = 3),
               s = rbinom(n, m, mu / (mu + 12)), b = rbinom(n, 1, mu / (mu + 6)), w0 = replace(w, 1:4, 0))
d$z[7] <- NA
tight <- glm.control(1e-15, 200)
makers <- list(gaussian = gaussian, binomial = binomial, poisson = poisson, gamma = Gamma,
               inverse_gaussian = inverse.gaussian, quasibinomial = quasibinomial, quasipoisson = quasipoisson)

fit_glm <- function(formula, family, link, weights = NULL, control = tight) {
  arguments <- list(as.formula(formula), data = d, weights = if (!is.null(weights)) d[[weights]])
  if (family == "negbin") return(do.call(glm.nb, c(arguments, link = link, control = list(glm.control(1e-13, 200)))))
  do.call(glm, c(arguments, family = list(do.call(makers[[family]], list(link))), control = list(control)))
}

# One line for each family and link, and some for the other ways to write a model.
case <- function(formula, family, link, weights = NULL, ...) {
  f <- fit_glm(formula, family, link, weights, ...)
  p <- predict(f, d[1:3, ], type = "response", se.fit = TRUE)
  first <- function(x) head(unname(x), 6)
  list(formula = formula, options = list(family = family, link = link, weights = weights), coef = unname(coef(f)),
       se = unname(coef(summary(f))[, 2]), p = unname(coef(summary(f))[, 4]), theta = f$theta,
       figures = c(f$deviance, f$null.deviance, AIC(f), f$df.residual, summary(f)$dispersion),
       residuals = lapply(setNames(nm = c("deviance", "pearson", "working", "response")),
                          function(kind) first(residuals(f, kind))),
       predicted = unname(c(p$fit, p$se.fit)))
}
each_link <- function(response, family, links, weights = "w")
  lapply(links, function(link) case(paste(response, "~ x + z + g"), family, link, weights))
cases <- suppressWarnings(c(
  each_link("y", "gaussian", c("identity", "log", "inverse")),
  each_link("cbind(s, m - s)", "binomial", c("logit", "probit", "cloglog", "cauchit", "log", "identity")),
  each_link("k", "poisson", c("log", "identity", "sqrt")),
  each_link("y", "gamma", c("inverse", "log", "identity")),
  each_link("y", "inverse_gaussian", c("1/mu^2", "inverse", "log", "identity")),
  each_link("over", "negbin", c("log", "sqrt", "identity")),
  list(case("s / m ~ x * g", "quasibinomial", "logit", "m"), case("s / m ~ x", "binomial", "logit", "m"),
       case("b ~ x + z", "binomial", "logit"), case("b ~ 0 + g + x", "binomial", "probit", "w"),
       case("over ~ x + g + offset(log(e))", "quasipoisson", "log", "w0"),
       case("over ~ x + offset(log(e))", "negbin", "log"), case("k ~ 0 + g + offset(log(e))", "poisson", "log"),
       case("k ~ x + I(2 * x) + g", "poisson", "log", "w0", control = glm.control(1e-11)))))
names(cases) <- sapply(cases, function(c) paste(c$options$family, c$options$link, c$formula))

shown <- function(formula, family, link, ...) {
  f <- fit_glm(formula, family, link, ...)
  lines <- printed(summary(f))
  brief <- printed(f)
  list(formula = formula, options = list(family = family, link = link),
       summary = lines[grep("^Deviance Res", lines):length(lines)], brief = brief[grep("^Coef", brief):length(brief)],
       profile = c(t(suppressMessages(confint(f)))))
}
prints <- list(shown("b ~ x + z", "binomial", "logit"), shown("k ~ x + g", "quasipoisson", "log"),
               shown("over ~ x + g", "negbin", "log"), shown("y ~ z + g", "gamma", "inverse"))

robust <- function(f, formula, ...) {
  covariances <- c(lapply(setNames(nm = paste0("HC", 0:3)), function(type) vcovHC(f, type)),
                   list(cluster = vcovCL(f, d[names(residuals(f)), "id"]), HAC = NeweyWest(f, 3, prewhite = FALSE)))
  slopes <- na.omit(coef(f))[-1]
  list(formula = formula, options = list(missing = "drop", ...), cov = lapply(covariances, c),
       f = lapply(covariances, function(v) drop(slopes %*% solve(v[-1, -1], slopes)) / length(slopes)))
}
sandwiches <- list(
  robust(lm(y ~ x + z + g, d), "y ~ x + z + g"),
  robust(lm(y ~ x + I(2 * x) + g, d, weights = w), "y ~ x + I(2 * x) + g", weights = "w"),
  robust(fit_glm("cbind(s, m - s) ~ x + z", "binomial", "probit"), "cbind(s, m - s) ~ x + z",
         family = "binomial", link = "probit"),
  robust(fit_glm("y ~ x + g", "gamma", "inverse", "w"), "y ~ x + g", family = "gamma", weights = "w"),
  robust(fit_glm("over ~ x + offset(log(e))", "negbin", "log"), "over ~ x + offset(log(e))", family = "negbin"))

save_answers(list(data = frame(d), cases = cases, prints = prints, sandwiches = sandwiches), "glm")
