# Posteriors by JAGS. A term's prior is written out through the eigenvectors of its penalty.
source("common.R")
suppressMessages({library(rjags); library(splines)})

set.seed(7)
n <- 120
d <- data.frame(x = runif(n, 0, 3), z = rnorm(n), u = runif(n, 0.3, 2), w = sample(c(0.5, 1, 3), n, TRUE),
                id = factor(sample(14, n, TRUE, prob = 1:14 + 2)), item = factor(sample(8, n, TRUE)),
                region = factor(sample(12, n, TRUE)), pair = factor(rep(1:40, 3)), trials = sample(3:9, n, TRUE))
eta <- with(d, sin(2 * x) + z / 2 + rnorm(14, 0, 0.6)[id] + rnorm(8, 0, 0.5)[item] + as.numeric(region) / 8 - 0.8)
d <- transform(d, y = eta + rnorm(n, 0, 0.5 / sqrt(w)), count = rpois(n, u * exp(eta)), hits = rbinom(n, trials, plogis(eta)),
               event = rbinom(n, 1, plogis(z + rnorm(40, 0, 1.5)[pair])))
d[] <- lapply(d, function(x) if (is.double(x)) round(x, 3) else x)

# Columns whose coefficients are independent under the penalty; the term is centred if the penalty has a null space.
whitened <- function(B, K) {
  e <- eigen(K, symmetric = TRUE); kept <- e$values > 1e-9
  scale(B %*% e$vectors[, kept] %*% diag(1 / sqrt(e$values[kept])), scale = FALSE)
}
groups <- function(g) model.matrix(~ 0 + g)
ends <- range(d$x) + c(-1, 1) * diff(range(d$x)) / 1000
B <- splineDesign(ends[1] + diff(ends) / 7 * (-3:10), d$x)
spline <- whitened(B, crossprod(diff(diag(10), differences = 2)))
adjacent <- as.matrix(dist(expand.grid(1:4, 1:3))) == 1 # the regions are the cells of a grid of 4 by 3
field <- whitened(groups(d$region), diag(rowSums(adjacent)) - adjacent)

# `terms` holds each term's columns, and `priors` a row (a, b) for each, then one for the scale.
posterior <- function(family, y, terms, priors, line = FALSE, coef_prior = c(0, 1000), size = 1, offset = 0) {
  X <- cbind(1, d$z, if (line) d$x - mean(d$x)); Z <- do.call(cbind, terms); k <- nrow(priors)
  response <- switch(family, gaussian = "y[i] ~ dnorm(eta[i], size[i] * tau[k])",
                     poisson = "y[i] ~ dpois(mu[i]); log(mu[i]) <- eta[i]",
                     logit = "y[i] ~ dbin(mu[i], size[i]); logit(mu[i]) <- eta[i]",
                     probit = "y[i] ~ dbin(mu[i], size[i]); probit(mu[i]) <- eta[i]")
  code <- paste("model { for (i in 1:length(y)) { eta[i] <- inprod(X[i, ], b) + inprod(Z[i, ], v) + offset[i];", response, "}
    for (j in 1:p) { b[j] ~ dnorm(coef[1], 1 / coef[2]^2) }
    for (j in 1:length(term)) { v[j] ~ dnorm(0, tau[term[j]]) }
    for (j in 1:k) { tau[j] ~ dgamma(priors[j, 1], priors[j, 2]) } }")
  size <- rep_len(size, n)
  given <- list(y = y, X = X, Z = Z, p = ncol(X), k = k, priors = priors, coef = coef_prior, size = size,
                offset = rep_len(offset, n), term = rep(seq_along(terms), sapply(terms, ncol)))
  # The glm module mixes faster, but its Poisson sampler is an approximation that fails on outlying counts.
  if (family == "poisson") unload.module("glm", quiet = TRUE) else load.module("glm", quiet = TRUE)
  start <- list(tau = rep(2, k), b = rep(0, ncol(X)), .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
  model <- suppressWarnings(jags.model(textConnection(code), given, start, quiet = TRUE))
  update(model, 1000, progress.bar = "none")
  thin <- if (family == "poisson") 5 else 2
  s <- lapply(jags.samples(model, c("b", "tau", "eta"), 20000 * thin, thin = thin, progress.bar = "none"), function(a) matrix(a, dim(a)[1]))
  inverse <- switch(family, gaussian = identity, poisson = exp, logit = plogis, probit = pnorm)
  log_f <- function(eta, scale) switch(family, gaussian = dnorm(y, eta, sqrt(scale / size), TRUE),
                                       poisson = dpois(y, exp(eta), TRUE), dbinom(y, size, inverse(eta), TRUE))
  scales <- 1 / s$tau[k, ]; logs <- matrix(log_f(s$eta, rep(scales, each = n)), n)
  figures <- function(draws) t(apply(draws, 1, function(x) c(mean(x), sd(x), quantile(x, c(0.025, 0.5, 0.975)))))
  parameters <- rbind(s$b[1:2, ], 1 / s$tau)
  at_means <- -2 * sum(log_f(rowMeans(s$eta), mean(scales))); p_dic <- -2 * mean(colSums(logs)) - at_means
  lapply(list(posterior = figures(parameters), mu = figures(inverse(s$eta[1:10, ])), ess = min(effectiveSize(t(parameters))),
              criteria = c(at_means + 2 * p_dic, p_dic, -2 * sum(log(rowMeans(exp(logs))) - apply(logs, 1, var)))), signif, 4)
}

vague <- c(0.001, 0.001); mild <- c(1, 0.1)
save_answers(list(
  data = frame(d),
  weighted = posterior("gaussian", d$y, list(spline, groups(d$id)), rbind(vague, vague, vague), TRUE, size = d$w),
  crossed = posterior("poisson", d$count, list(groups(d$id), groups(d$item)), rbind(vague, mild), offset = log(d$u)),
  field = posterior("logit", d$hits, list(spline, field), rbind(mild, vague), TRUE, size = d$trials),
  probit = posterior("probit", d$hits, list(groups(d$id)), rbind(mild), coef_prior = c(0.5, 0.2), size = d$trials),
  many = posterior("gaussian", d$y, list(spline, field, groups(d$id), groups(d$item), groups(d$pair)),
                   rbind(mild, mild, vague, mild, vague, c(2, 1)), TRUE),
  binary = posterior("logit", d$event, list(groups(d$pair)), rbind(c(2, 2)))
), "bayes")
