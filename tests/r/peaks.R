source("common.R")

# Likelihoods with several peaks, on which a search from one or two starts can end below R's.
sim <- function(n, ...) c(arima.sim(list(...), n))
drawn <- function(seed, draw) { set.seed(seed); signif(draw(), 6) }
autoregression <- function() sim(100, ar = runif(1, -0.3, 0.8))
cancelling <- function() { a <- runif(1, -0.95, 0.95); sim(80, ar = a, ma = -a + runif(1, -0.2, 0.2)) }

by_arima <- function(y, order) {
  llf <- sapply(c("CSS-ML", "ML"), function(m) tryCatch(arima(y, order, method = m)$loglik, error = function(e) -Inf))
  list(y = c(y), order = order, llf = max(llf))
}
by_gls <- function(y, p, q, method) {
  f <- nlme::gls(y ~ 1, data.frame(y = c(y)), nlme::corARMA(p = p, q = q), method = method)
  list(y = c(y), order = c(p, q), method = method, llf = c(logLik(f)))
}

save_answers(list(
  arima_nile = by_arima(Nile, c(3, 0, 3)),
  arima_huron = by_arima(LakeHuron, c(3, 0, 3)),
  arima_usage = by_arima(diff(WWWusage), c(3, 0, 2)),
  arima_sales = by_arima(diff(BJsales), c(3, 0, 3)),
  arima_miles = by_arima(diff(log(airmiles)), c(3, 0, 2)),
  arima_earnings = by_arima(diff(log(JohnsonJohnson)), c(1, 0, 2)),
  arima_beaver = by_arima(beaver1$temp, c(3, 0, 2)),
  arima_overfitted_12 = by_arima(drawn(12, autoregression), c(2, 0, 2)),
  arima_overfitted_28 = by_arima(drawn(28, autoregression), c(2, 0, 2)),
  arima_overfitted_32 = by_arima(drawn(32, autoregression), c(2, 0, 2)),
  arima_overfitted_35 = by_arima(drawn(35, autoregression), c(2, 0, 2)),
  arima_cancelling_37 = by_arima(drawn(37, cancelling), c(1, 0, 1)),
  gls_overfitted_11 = by_gls(drawn(11, autoregression)[1:40], 2, 2, "ML"),
  gls_overfitted_19 = by_gls(drawn(19, autoregression)[1:40], 2, 2, "ML"),
  gls_overfitted_25 = by_gls(drawn(25, autoregression)[1:40], 2, 2, "ML"),
  gls_overfitted_30 = by_gls(drawn(30, autoregression)[1:40], 2, 2, "ML"),
  gls_overfitted_38 = by_gls(drawn(38, autoregression)[1:40], 2, 2, "ML"),
  gls_cancelling_43 = by_gls(drawn(43, cancelling)[1:40], 1, 1, "REML")
), "peaks")
