source("common.R")

# A large prior variance and a strict optimiser bring R near to the exact diffuse maximum.
fit <- function(y, order, seasonal = c(0, 0, 0), xreg = NULL, newxreg = NULL) {
  f <- arima(y, order, seasonal, xreg = xreg, kappa = 1e8, optim.control = list(reltol = 1e-12))
  p <- predict(f, 5, newxreg)
  list(y = c(y), order = order, seasonal = c(seasonal, frequency(y)), names = I(names(coef(f))), coef = I(unname(coef(f))),
       se = I(unname(sqrt(diag(f$var.coef)))), sigma2 = f$sigma2, criteria = c(f$loglik, AIC(f), BIC(f)),
       last_residuals = tail(c(residuals(f)), 10), forecast = c(p$pred), forecast_se = c(p$se))
}
holes <- function(y, where) replace(y, where, NA)
automatic <- function(y) {
  f <- forecast::auto.arima(y, approximation = FALSE)
  list(y = c(y), period = frequency(y), order = unname(forecast::arimaorder(f)), aicc = f$aicc, names = I(names(coef(f))))
}
huron <- arima(LakeHuron, c(2, 0, 0), xreg = cbind(t = 1:98))

save_answers(list(
  arma = fit(lh, c(1, 0, 1)),
  moving_average = fit(lh, c(0, 0, 2)),
  integrated = fit(WWWusage, c(3, 1, 0)),
  twice_integrated = fit(c(austres), c(0, 2, 1)),
  airline = fit(log(AirPassengers), c(0, 1, 1), c(0, 1, 1)),
  seasonal_ar = fit(nottem, c(1, 0, 0), c(2, 1, 0)),
  few_gaps = fit(presidents, c(1, 0, 1)),
  many_gaps = fit(holes(round(sqrt(sunspot.year), 2), seq(3, 289, 5)), c(2, 0, 0)),
  early_gaps = fit(holes(log(AirPassengers), c(1, 4, 16, 70:75, 144)), c(0, 1, 1), c(0, 1, 1)),
  trend = fit(LakeHuron, c(2, 0, 0), xreg = cbind(t = 1:98), newxreg = 99:103),
  drift = fit(BJsales, c(1, 1, 1), xreg = cbind(t = 1:150), newxreg = 151:155),
  printed = printed(huron)[-(1:4)],
  auto_nile = automatic(Nile), auto_lh = automatic(lh), auto_miles = automatic(airmiles), auto_deaths = automatic(USAccDeaths),
  auto_zero_mean = automatic(diff(Nile)), auto_changing_season = automatic(log(JohnsonJohnson)),
  kpss = urca::ur.kpss(Nile, "mu", use.lag = 2)@teststat,
  acf = c(acf(lh, plot = FALSE)$acf), pacf = c(pacf(lh, plot = FALSE)$acf),
  acf_printed = printed(acf(lh, plot = FALSE)), pacf_printed = printed(pacf(lh, plot = FALSE)),
  acf_gaps = c(acf(c(presidents), 8, plot = FALSE, na.action = na.pass)$acf),
  arma_acf = unname(ARMAacf(c(0.6, -0.3), c(0.4, 0.2, 0.1), 8)),
  arma_pacf = ARMAacf(c(0.6, -0.3), c(0.4, 0.2, 0.1), 8, pacf = TRUE),
  psi = ARMAtoMA(c(1.2, -0.2), 0.4, 8),
  trend_12 = c(decompose(AirPassengers)$trend)
), "series")
