# Generalised least squares: nlme's numbers and print-outs on an unbalanced panel and on a series with gaps.
source("common.R")
library(nlme)
set.seed(as.integer(Sys.getenv("SEED", 4)))

panel <- expand.grid(t = 1:5, id = 1:30)
panel <- within(panel, {
  x <- round(runif(150, 1, 5), 2)
  g <- factor(c("a", "b", "c")[(id - 1) %% 3 + 1])
  u <- round(t + runif(150, 0, 0.7), 2)
  e <- c(replicate(30, arima.sim(list(ar = 0.6, ma = 0.3), 5)))
  y <- round(4 + 2 * x + (g == "b") + e * sqrt(x) * c(1, 1.5, 0.7)[g], 2)
  twice <- 2 * t
  rm(e)
})[-sample(6:150, 25), ]
series <- data.frame(t = 1:130, x = round(rnorm(130), 2))
series$y <- round(1 + series$x + c(arima.sim(list(ar = c(0.7, -0.3), ma = 0.4), 130)), 2)
series$flip <- round(series$x + c(arima.sim(list(ar = -0.6), 130)), 2)
series$half <- rep(1:2, each = 65)
gappy <- series[-sample(130, 15), ]

tight <- glsControl(tolerance = 1e-10, msTol = 1e-12, maxIter = 500, msMaxIter = 500)
natural <- function(part) I(if (is.null(part)) numeric(0) else unname(coef(part, unconstrained = FALSE)))
case <- function(formula, data, correlation = NULL, weights = NULL, method = "REML") {
  fit <- gls(formula, data, correlation, weights, method = method, control = tight)
  ends <- tryCatch(intervals(fit, 0.9), error = function(e) NULL)
  list(
    params = I(unname(coef(fit))), bse = I(unname(sqrt(diag(vcov(fit))))), sigma = fit$sigma,
    criteria = c(logLik(fit), AIC(fit), BIC(fit)), f = I(anova(fit)$`F-value`),
    correlation = natural(fit$modelStruct$corStruct), variance = natural(fit$modelStruct$varStruct),
    intervals = unname(rbind(ends$corStruct, ends$varStruct, ends$sigma)),
    pearson = head(unname(c(resid(fit, "pearson"))), 12), normalized = head(unname(c(resid(fit, "normalized"))), 12)
  )
}
f <- y ~ x + g
cases <- list(
  plain = case(f, panel),
  ar1 = case(f, panel, corAR1(form = ~ t | id)),
  ar1_ml = case(f, panel, corAR1(form = ~ t | id), method = "ML"),
  ar1_by_row = case(f, panel, corAR1(form = ~ 1 | id)),
  ar1_even_gaps = case(f, panel, corAR1(0.5, form = ~ twice | id)),
  car1 = case(f, panel, corCAR1(form = ~ u | id)),
  arma_panel = case(f, panel, corARMA(form = ~ t | id, p = 1, q = 1)),
  exchangeable = case(f, panel, corCompSymm(form = ~ 1 | id)),
  unstructured = case(f, panel, corSymm(form = ~ t | id)),
  by_group = case(f, panel, weights = varIdent(form = ~ 1 | g)),
  power = case(f, panel, weights = varPower(form = ~x), method = "ML"),
  exp_ar1 = case(f, panel, corAR1(form = ~ t | id), varExp(form = ~x)),
  power_fitted = case(f, panel, corAR1(form = ~ t | id), varPower()),
  exp_fitted = case(f, panel, weights = varExp(), method = "ML"),
  general = case(f, panel, corSymm(form = ~ t | id), varIdent(form = ~ 1 | t), "ML"),
  known = case(f, panel, weights = varFixed(~x)),
  negative = case(flip ~ x, gappy, corAR1(form = ~t)),
  ma2 = case(y ~ x, series, corARMA(q = 2), method = "ML"),
  arma_halves = case(y ~ x, series, corARMA(form = ~ 1 | half, p = 2)),
  arma_gaps = case(y ~ x, gappy, corARMA(form = ~t, p = 2, q = 1))
)

growth <- as.data.frame(Orthodont)
fit <- gls(distance ~ age * Sex, growth, corCompSymm(form = ~ 1 | Subject), varIdent(form = ~ 1 | Sex), control = tight)
simpler <- update(fit, weights = NULL)
more <- list(panel = frame(panel), series = frame(series), gappy = I(gappy$t), summary = printed(summary(fit)))
save_answers(c(more, list(ratio = unlist(anova(simpler, fit)[2, c("L.Ratio", "p-value")])), cases), "gls")
