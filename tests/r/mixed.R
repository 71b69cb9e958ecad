# Mixed models: the numbers and print-outs of lmerTest, glmer, nlme and emmeans on one unbalanced panel.
source("common.R")
suppressMessages({library(lmerTest); library(emmeans)})
set.seed(as.integer(Sys.getenv("SEED", 6)))

d <- expand.grid(t = 1:7, id = 1:24)
d <- within(d, {
  school <- (id - 1) %/% 4 + 1
  g <- factor(c("a", "b", "c")[(id - 1) %% 3 + 1])
  f <- factor(sample(c("p", "q", "r"), 168, TRUE))
  o <- ordered(sample(3, 168, TRUE))
  x <- round(runif(168, 1, 5), 2)
  w <- sample(3, 168, TRUE)
  eta <- x / 2 + (g == "b") + rnorm(24)[id] + rnorm(6, 0, 3)[school] + rnorm(24, 0, 0.4)[id] * t + rnorm(72)[3 * id - 3 + as.integer(f)]
  y <- round(10 + eta + c(replicate(24, arima.sim(list(ar = 0.5), 7))) * sqrt(x), 2)
  count <- rpois(168, w * exp(eta / 4))
  b <- rbinom(168, 5, pnorm(eta / 3 - 0.5))
  rm(eta)
})[-sample(168, 28), ]

tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
between <- function(lines, from, to) I(lines[grep(from, lines)[1]:grep(to, lines)[1]])
linear <- function(formula, ...) {
  fit <- lmer(as.formula(formula), d, control = tight, ...)
  effects <- ranef(fit)[[1]]
  variances <- attr(effects, "postVar")
  list(formula = formula, table = coef(summary(fit)), criteria = c(logLik(fit), AIC(fit), BIC(fit)),
       groups = I(names(ranef(fit))), levels = rownames(effects), effects = unname(as.matrix(effects)), fitted = unname(fitted(fit)),
       variances = if (is.array(variances)) t(matrix(apply(variances, 3, diag), ncol(effects))),
       ratios = I(ranova(fit)$LRT[-1]), printed = between(printed(summary(fit)), "^Scaled", "^Number of obs"))
}
fits <- list(linear("y ~ x + g + (t | id)"), linear("y ~ x + (t || id)", REML = FALSE), linear("y ~ x + (1 | school/id)"),
             linear("y ~ x + (f | id)"), linear("y ~ x + offset(t) + (1 | id) + (1 | t)", weights = d$w))

tables <- lapply(c("y ~ x * g + g * f + (t | id)", "y ~ o * g + t + (1 | school/id)"), function(formula) {
  fit <- lmer(as.formula(formula), d, control = tight)
  by <- function(ddf) list(
    tables = lapply(1:3, function(type) unname(as.matrix(anova(fit, type = type, ddf = ddf)))),
    coefficients = coef(summary(fit, ddf = ddf))[, 2:3],
    means = unname(as.matrix(summary(suppressMessages(emmeans(fit, "g", lmer.df = tolower(ddf))))[2:4])))
  list(formula = formula, satterthwaite = by("Satterthwaite"), `kenward-roger` = by("Kenward-Roger"))
})

library(nlme)
natural <- function(part) if (is.null(part)) numeric(0) else unname(coef(part, unconstrained = FALSE))
within_groups <- function(random, ...) {
  fit <- lme(y ~ x + g, d, random, ..., control = lmeControl(maxIter = 500, msMaxIter = 500, tolerance = 1e-9, msTol = 1e-12))
  list(params = unname(fixef(fit)), bse = unname(sqrt(diag(vcov(fit)))), sigma = fit$sigma, criteria = c(logLik(fit), AIC(fit)),
       errors = I(c(natural(fit$modelStruct$corStruct), natural(fit$modelStruct$varStruct))),
       normalized = unname(residuals(fit, type = "normalized")))
}
d <- d[order(d$id, d$t), ]
lme <- list(
  ar1 = within_groups(~ t | id, corAR1(form = ~t)),
  nested = within_groups(~ 1 | school/id, corCAR1(form = ~t), method = "ML"),
  arma = within_groups(~ 1 | id, corARMA(form = ~t, q = 2), varPower(form = ~x)),
  by_group = within_groups(~ t | id, weights = varIdent(form = ~ 1 | g)),
  fitted = within_groups(~ t | id, weights = varExp()),
  weighted = within_groups(~ t | id, corAR1(form = ~t), varFixed(~ I(1 / w)))
)

exact <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-10))
counts <- lme4::glmer(count ~ x + offset(log(w)) + (t | id), d, poisson, control = exact)
probit <- lme4::glmer(cbind(b, 5 - b) ~ x + (1 | id), d, binomial("probit"), nAGQ = 15, control = exact)
simple <- lme4::glmer(count ~ x + (1 | id), d, poisson, control = exact)
slopes <- lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy, control = tight)
# Wald intervals from a dense REML likelihood in atanh(correlation) and the logs of the standard deviations.
X <- model.matrix(slopes)
reml <- function(p) {
  s <- exp(p[2:3])
  V <- diag(18) %x% (X[1:10, ] %*% (outer(s, s) * toeplitz(c(1, tanh(p[1])))) %*% t(X[1:10, ]) + diag(exp(2 * p[4]), 10))
  white <- forwardsolve(L <- t(chol(V)), cbind(X, getME(slopes, "y")))
  R <- abs(diag(qr.R(qr(white))))
  sum(log(diag(L))) + sum(log(R[1:2])) + R[3]^2 / 2
}
natural_scale <- function(p) c(tanh(p[1]), exp(p[-1]))
at <- with(as.data.frame(lme4::VarCorr(slopes)), c(atanh(sdcor[3]), log(sdcor[-3])))
ends <- apply(at + outer(sqrt(diag(solve(optimHess(at, reml)))), qnorm(c(0.025, 0.975))), 2, natural_scale)
save_answers(list(
  data = frame(d), fits = fits, tables = tables, lme = lme,
  counts = list(table = coef(summary(counts))[, 1:2], llf = c(logLik(counts)), cov = c(VarCorr(counts)$id),
                printed = between(printed(summary(counts)), "AIC", "^Number of obs"),
                ratio = drop1(counts, test = "Chisq")$LRT[2]),
  probit = list(table = coef(summary(probit))[, 1:2], variance = c(VarCorr(probit)$id)),
  profiles = list(counts = unname(suppressMessages(confint(simple))), slopes = unname(suppressMessages(confint(slopes)))),
  sleep = list(printed = between(printed(summary(slopes)), "^REML", "^Days +-0"), anova = printed(anova(slopes)),
               wald = cbind(ends[, 1], natural_scale(at), ends[, 2]))
), "mixed")
