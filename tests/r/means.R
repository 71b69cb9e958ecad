# Marginal means after gls, of unbalanced strata and at values of a smooth; and a normal model with a log variance.
source("common.R")
suppressMessages({library(nlme); library(emmeans); library(lmerTest); library(mgcv)})
set.seed(11)

whole <- data.frame(id = factor(rep(1:18, each = 4)), t = rep(1:4, 18), g = factor(rep(c("a", "b", "c"), each = 24)),
                    x = round(runif(72, 1, 5), 2))
whole$v <- factor(paste0("v", whole$t))
whole$y <- with(whole, round(10 + 2 * sin(1.5 * x) + 2 * (g == "b") + t / 2 + 1.5 * rnorm(18)[id] +
                               rnorm(72) * (0.6 + t / 4), 2))
holed <- whole[-c(2, 3, 4, 10, 11, 31, 48, 67), ]

figures <- function(grid) {
  columns <- function(table, first) unname(as.matrix(as.data.frame(table)[c(first, "SE", "df")]))
  list(means = columns(grid, "emmean"), pairs = columns(pairs(grid), "estimate"))
}
after_gls <- function(...) {
  f <- do.call("gls", list(y ~ g + v + x, quote(holed), ...))
  figures(emmeans(f, "g", data = holed, mode = "satterthwaite"))
}
after_lmer <- function(formula, data) figures(emmeans(lmer(formula, data), "g", lmer.df = "satterthwaite"))
smooth <- gam(y ~ g + s(x, k = 6), data = whole, method = "REML")
spread <- gls(y ~ g + x, whole, weights = varExp(form = ~t), method = "ML", control = glsControl(msTol = 1e-12))

save_answers(list(
  whole = frame(whole), holed = frame(holed),
  ar1 = after_gls(correlation = corAR1(form = ~ t | id)),
  exchangeable = after_gls(correlation = corCompSymm(form = ~ 1 | id)),
  "g * v + Error(id/v)" = after_lmer(y ~ g * v + (1 | id), holed),
  "g + Error(id)" = after_lmer(y ~ g + (1 | id), holed),
  "g + Error(id + v)" = after_lmer(y ~ g + (1 | id) + (1 | v), holed),
  smooth = figures(emmeans(smooth, "g", at = list(x = 2))),
  spread = list(coef = unname(coef(spread)), se = unname(sqrt(diag(vcov(spread)))), llf = c(logLik(spread)),
                logvar = 2 * c(log(spread$sigma), unname(coef(spread$modelStruct$varStruct))),
                ratio = anova(update(spread, weights = NULL), spread)$L.Ratio[2])
), "means")
