# Normal mixtures by mclust, with strict convergence.
source("common.R")
suppressMessages(library(mclust))

case <- function(name, columns, count, model) {
  fit <- Mclust(get(name)[columns], count, model, control = emControl(tol = 1e-14), verbose = FALSE)
  p <- fit$parameters
  means <- matrix(p$mean, ncol = count)
  order <- order(means[1, ])
  covariances <- if (length(columns) == 1) rep_len(p$variance$sigmasq, count)[order] else p$variance$sigma[, , order]
  list(data = name, columns = I(columns), count = count, variances = if (model %in% c("E", "EEE")) "common" else "separate",
       weights = I(p$pro[order]), means = I(c(means[, order])), covariances = I(c(covariances)),
       figures = c(fit$loglik, -fit$bic, fit$df), membership = unname(fit$z[c(3, 24, 71), order]),
       density = unname(dens(get(name)[c(3, 24, 71), columns], model, parameters = p)))
}

save_answers(list(cases = list(
  case("faithful", "waiting", 2, "V"), case("faithful", "eruptions", 2, "E"), case("faithful", names(faithful), 2, "VVV"),
  case("faithful", names(faithful), 3, "EEE"), case("iris", names(iris)[1:4], 3, "VVV"), case("iris", names(iris)[1:4], 3, "EEE")
)), "mixture")
