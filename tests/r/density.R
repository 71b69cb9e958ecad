source("common.R")

samples <- list(eruptions = faithful$eruptions, precip = unname(precip), rivers = rivers, depth = quakes$depth)
rules <- lapply(samples, function(x) list(x = x, nrd0 = bw.nrd0(x), sj = bw.SJ(x, nb = 1e6, tol = 1e-9)))
curve <- function(kernel) {
  d <- density(faithful$eruptions, 0.25, kernel = kernel, n = 2^18)
  list(y = approx(d$x, d$y, c(1.71, 2.51, 4.41))$y, roughness = density(kernel = kernel, give.Rkern = TRUE))
}
bins <- hist(faithful$eruptions, seq(1.6, 5.1, 0.1), plot = FALSE)

save_answers(list(
  rules = rules,
  kernels = sapply(c("gaussian", "epanechnikov", "triangular", "rectangular", "biweight"), curve, simplify = FALSE),
  histogram = list(x = bins$mids, y = bins$density)
), "density")
