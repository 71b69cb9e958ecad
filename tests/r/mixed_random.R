# Mixed models on random unbalanced designs, many of them on the boundary: lmerTest's, glmer's and glmmTMB's answers.
# SEED and COUNT choose other designs, and more of them.
source("common.R")
suppressMessages({library(lmerTest); library(glmmTMB)})
first <- as.integer(Sys.getenv("SEED", 1))

bars <- c("(1 | g)", "(x | g)", "(x || g)", "(x + z | g)", "(f | g)", "(1 | g/k)", "(1 | g) + (1 | h)",
          "(x | g) + (1 | h)", "(x | g) + (z | h)", "(1 | g) + (1 | h) + (1 | g:h)", "(x | g/k)")
families <- list(gaussian = gaussian(), binomial = binomial(), gaussian = gaussian(), poisson = poisson(),
                 gaussian = gaussian(), negbin = nbinom2(), gaussian = gaussian(), gamma = Gamma("log"))

case <- function(seed) {
  set.seed(seed)
  bar <- bars[seed %% length(bars) + 1]
  family <- names(families)[seed %% length(families) + 1]
  groups <- sample(6:25, 1)
  g <- rep(seq_len(groups), 1 + rpois(groups, sample(6:12, 1) * runif(groups, 0.1, 2)))
  n <- length(g)
  d <- data.frame(g, h = sample(sample(4:10, 1), n, TRUE), k = sample(2, n, TRUE), x = round(rnorm(n, runif(1, 0, 2)), 2),
                  z = round(runif(n, -1, 1), 2), f = factor(sample(c("a", "b", "c"), n, TRUE)), w = sample(3, n, TRUE))
  effect <- function(by) rnorm(max(by), 0, sample(c(0, 0.2, 0.5, 1), 1))[by]
  eta <- with(d, 0.3 * x + (f == "b") / 2 + effect(g) + effect(g) * (x - 1) / 2 + effect(h) + effect(2 * g + k))
  d$y <- switch(family, gaussian = round(eta + rnorm(n, 0, sample(c(0.1, 1, 2), 1) / sqrt(d$w)), 3),
                binomial = rbinom(n, 1, plogis(eta - 0.5)), poisson = rpois(n, exp(eta)),
                negbin = rnbinom(n, mu = exp(eta), size = 2), gamma = signif(rgamma(n, 4, 4 / exp(eta)), 4))
  formula <- paste("y ~ x + f +", bar)
  quiet <- function(call) tryCatch(suppressMessages(suppressWarnings(call)), error = function(e) NULL)
  answer <- list(formula = formula, data = frame(d), options = list(family = family))
  if (family == "gaussian") {
    reml <- seed %% 3 > 0
    weighted <- seed %% 5 == 0
    answer$options <- c(list(method = if (reml) "REML" else "ML"), if (weighted) list(weights = "w"))
    if (!weighted) d$w <- 1
    fit <- quiet(lmer(as.formula(formula), d, REML = reml, weights = w, control = lmerControl(optimizer = "bobyqa")))
    if (is.null(fit)) return(answer)
    table <- coef(summary(fit))
    answer <- c(answer, list(llf = c(logLik(fit)), params = table[, 1], bse = table[, 2], df = table[, 3],
                             singular = isSingular(fit, 1e-3)))
    if (reml && !weighted) answer$kenward_roger <- quiet(unlist(anova(fit, ddf = "Kenward-Roger")["f", 4:5]))
    return(answer)
  }
  if (family == "gamma") answer$options$link <- "log"
  d[c("g", "h", "k")] <- lapply(d[c("g", "h", "k")], factor)
  if (family %in% c("binomial", "poisson")) answer$glmer <- quiet(c(logLik(lme4::glmer(as.formula(formula), d, family))))
  fit <- quiet(glmmTMB(as.formula(formula), d, families[[family]]))
  if (is.null(fit)) return(answer)
  c(answer, list(llf = -fit$fit$objective, params = fixef(fit)$cond, bse = quiet(sqrt(diag(vcov(fit)$cond)))))
}

seeds <- first + seq_len(as.integer(Sys.getenv("COUNT", 16))) - 1
save_answers(setNames(lapply(seeds, case), seeds), Sys.getenv("OUT", "mixed_random"))
