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
