# Correlated random effects beside smooths: the numbers of lmerTest, glmer and gamm on one unbalanced panel.
source("common.R")
suppressMessages({library(lmerTest); library(mgcv)})
set.seed(3)

d <- within(expand.grid(t = 1:10, id = 1:24), {
  school <- (id - 1) %/% 3 + 1
  f <- factor(sample(c("p", "q", "r"), 240, TRUE))
  x <- round(runif(240, 1, 5), 2)
  z <- round(runif(240), 2)
  w <- sample(3, 240, TRUE)
  level <- rnorm(24)[id]
  eta <- sin(t / 1.5) + x / 2 + level + (level / 2 + rnorm(24, 0, 0.6)[id]) * (x - 3) + rnorm(8)[school]
  y <- round(eta + rnorm(72)[3 * id - 3 + as.integer(f)] + rnorm(240, 0, 0.7), 2)
  count <- rpois(240, exp(1 + eta / 3))
  b <- rbinom(240, 6, plogis(eta - 1.5))
  rm(eta, level)
})[-sample(240, 40), ]

tight <- list(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
numbers <- function(fit, formula, options) list(
  formula = formula, options = options, coef = I(unname(fixef(fit))), se = I(unname(coef(summary(fit))[, 2])),
  llf = c(logLik(fit)), fitted = unname(fitted(fit)), singular = isSingular(fit),
  df = if (isLMM(fit)) I(unname(coef(summary(fit))[, "df"])),
  groups = sapply(names(ranef(fit)), simplify = FALSE, function(g) list(
    cov = unname(VarCorr(fit)[[g]][, , drop = FALSE]), names = I(colnames(ranef(fit)[[g]])),
    levels = rownames(ranef(fit)[[g]]), effects = unname(as.matrix(ranef(fit)[[g]])))))
linear <- function(formula, method = "REML", weighted = FALSE) {
  weights <- if (weighted) d$w
  fit <- lmer(as.formula(formula), d, REML = method == "REML", weights = weights, control = do.call(lmerControl, tight))
  numbers(fit, formula, c(list(method = method), if (weighted) list(weights = "w")))
}
# With nAGQ = 0 the fixed effects are at the joint mode, as they are in a gam.
generalised <- function(formula, family) numbers(
  glmer(as.formula(formula), d, family, nAGQ = 0, control = do.call(glmerControl, c(tight, tolPwrss = 1e-13))),
  formula, list(method = "ML", family = family))
fits <- list(
  linear("y ~ x + (x | id)"), linear("y ~ x + offset(z) + (x | id)", "ML", TRUE), linear("y ~ x + (x + f | id)"),
  linear("y ~ x + (0 + f | id) + (1 | t)"), linear("y ~ x + (x | school/id)"),
  generalised("count ~ x + (x | id)", "poisson"), generalised("cbind(b, 6 - b) ~ x + (x | id) + (1 | t)", "binomial"))

smooth <- lapply(c(REML = "REML", ML = "ML"), function(method) {
  fit <- gamm(y ~ x + s(t, k = 6, bs = "cr"), random = list(id = ~x), data = d, method = method,
              control = list(niterEM = 200, msTol = 1e-14, msMaxIter = 500, opt = "nlminb"))
  inflation <- if (method == "ML") nrow(d) / (nrow(d) - 2) else 1  # which gamm gives its covariance
  curve <- predict(fit$gam, data.frame(x = 2, t = 1:10), se.fit = TRUE)
  list(cov = unname(as.matrix(fit$lme$modelStruct$reStruct$id)) * fit$lme$sigma^2, fitted = unname(fitted(fit$lme)),
       scale = fit$lme$sigma^2 * inflation, curve = c(unname(curve$fit)), se = c(unname(curve$se.fit)))
})
save_answers(list(data = frame(d), fits = fits, smooth = smooth), "slopes")
