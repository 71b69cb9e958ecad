# Quantile regression (quantreg) and M-estimation (MASS), on one made-up frame.
source("common.R")
suppressMessages({library(quantreg); library(MASS); library(sandwich)})
set.seed(11)

n <- 151
data <- data.frame(x = round(runif(n, 1, 9), 4), z = round(rnorm(n), 4), w = round(runif(n, 0.5, 3), 2),
                   g = factor(sample(c("a", "b", "c"), n, TRUE, c(0.5, 0.3, 0.2))))
data$y <- with(data, round(1 + 0.8 * x - z + (g == "b") + (0.3 + x / 5) * rt(n, 2), 5))
at <- data[1:3, ]

quantile_case <- function(formula, tau, rows = n, weighted = FALSE) {
  d <- data[seq_len(rows), ]
  fit <- do.call(rq, list(as.formula(formula), tau, d, weights = if (weighted) d$w))
  se <- function(how) I(unname(suppressWarnings(coef(summary(fit, se = how)))[, 2]))
  figures <- c(fit$rho, logLik(fit), AIC(fit), AIC(fit, k = log(rows)))
  if (weighted) {  # rq leaves the weights out of its loss, so these come from the density
    loss <- d$w * resid(fit) * (tau - (resid(fit) < 0))
    llf <- sum(log(tau * (1 - tau) * d$w / mean(loss)) - loss / mean(loss))
    figures <- c(sum(loss), llf, -2 * llf + length(coef(fit)) * c(2, log(rows)))
  }
  list(formula = formula, tau = tau, rows = rows, weights = if (weighted) "w", params = I(unname(coef(fit))),
       nid = se("nid"), iid = se("iid"), ker = se("ker"), figures = figures,
       pvalues = I(unname(suppressWarnings(coef(summary(fit, se = "nid")))[, 4])))
}

robust_case <- function(formula, psi, rows = n) {
  fit <- rlm(as.formula(formula), data[seq_len(rows), ], psi = get(paste0("psi.", psi)), acc = 1e-13, maxit = 2000)
  X <- model.matrix(fit)
  bread <- solve(crossprod(X * fit$psi(resid(fit) / fit$s, deriv = 1), X))
  signed <- bread %*% crossprod(X * resid(fit) * fit$w) %*% bread  # the sandwich package takes |psi'|
  list(formula = formula, psi = psi, rows = rows, params = I(unname(coef(fit))), s = fit$s, weights = fit$w[1:12],
       classical = I(unname(coef(summary(fit))[, 2])), sandwich = I(unname(sqrt(diag(if (psi == "huber") sandwich(fit) else signed)))))
}

big <- rq(y ~ x + z + g, 0.7, data)
small <- rq(y ~ x + z, 0.7, data)
test <- function(...) unlist(suppressWarnings(anova(...))$table)
slopes <- function(...) do.call(test, c(lapply(c(0.2, 0.45, 0.8), function(tau) rq(y ~ x + z, tau, data)), list(...)))

save_answers(list(
  data = frame(data),
  quantiles = list(
    quantile_case("y ~ x + z + g", 0.5), quantile_case("y ~ x * g", 0.33), quantile_case("y ~ 1", 0.5),
    quantile_case("y ~ x + z", 0.97), quantile_case("y ~ 0 + x", 0.1), quantile_case("y ~ x", 0.4, 14),
    quantile_case("y ~ x + z + g", 0.75, weighted = TRUE), quantile_case("y ~ poly(x, 3)", 0.2, 60, TRUE)
  ),
  interval = unname(predict(big, at, interval = "confidence", level = 0.9, se = "nid")),
  outer = unname(predict(rq(y ~ x + z + g, c(0.1, 0.9), data), at)),
  pseudo = 1 - big$rho / rq(y ~ 1, 0.7, data)$rho,
  nested = test(big, small), slopes = slopes(), slopes_ker = slopes(se = "ker"),
  boot = unname(coef(summary(small, se = "boot", R = 5000))[, 2]),
  robust = c(
    lapply(c("huber", "bisquare", "hampel"), robust_case, formula = "y ~ x * g + z"),
    lapply(c("huber", "bisquare", "hampel"), robust_case, formula = "y ~ 0 + x + z", rows = 20),
    list(robust_case("y ~ 1", "huber"))
  )
), "quantreg")
