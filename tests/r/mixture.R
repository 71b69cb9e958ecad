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

# Likelihoods with many local maxima: components inside one another, long clusters side by side, and heavy tails.
hard <- function(seed, kind) {
  set.seed(seed); group <- sample(3, 150, TRUE)
  x <- round(digits = 2, switch(kind,
    nested = cbind(rnorm(150, rnorm(3, 0, 0.3)[group], c(0.2, 1, 4)[group])),
    long = (matrix(rnorm(450), 150) + outer(group, c(4, 0, 0))) %*% (c(0.3, 3, 2) * matrix(rnorm(9), 3)),
    heavy = matrix(rt(300, 3), 150) + 3 * matrix(rnorm(6), 3)[group, ]))
  model <- c(nested = "V", long = "EEE", heavy = "VVV")[[kind]]
  strict <- emControl(tol = 1e-12)
  list(name = paste(kind, seed), x = x, variances = if (model == "EEE") "common" else "separate",
       llf = max(Mclust(x, 3, model, control = strict, verbose = FALSE)$loglik,
                 me(x, model, unmap(group), control = strict)$loglik, na.rm = TRUE)) # from the true groups
}

save_answers(list(hard = mapply(hard, 1:12, c("nested", "long", "heavy"), SIMPLIFY = FALSE), cases = list(
  case("faithful", "waiting", 2, "V"), case("faithful", "eruptions", 2, "E"), case("faithful", names(faithful), 2, "VVV"),
  case("faithful", names(faithful), 3, "EEE"), case("iris", names(iris)[1:4], 3, "VVV"), case("iris", names(iris)[1:4], 3, "EEE")
)), "mixture")
