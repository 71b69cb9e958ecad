source("common.R")
suppressMessages({library(mgcv); library(nlme)})

# The best optimum that R finds for each case that tests/hard_cases.py writes:
#   python -m tests.hard_cases /tmp/cases.json && cd tests/r && LANG=C.UTF-8 Rscript searches.R /tmp/cases.json
cases <- jsonlite::fromJSON(commandArgs(TRUE)[1], simplifyDataFrame = FALSE)

# The least criterion of mgcv's own search, and of searches from rough and from smooth starts.
# A negative theta is a starting value.
smooth_optimum <- function(case, d) {
  family <- function(theta) switch(case$family, gamma = Gamma("log"), negbin = nb(theta), get(case$family)())
  fit <- function(theta = NULL, ...)
    gam(as.formula(case$formula), family(theta), d, method = sub("GCV", "GCV.Cp", case$method), ...)
  own <- fit()
  from <- function(sp) fit(-20, in.out = list(sp = rep(sp, length(own$sp)), scale = own$sig2))$gcv.ubre
  min(own$gcv.ubre, sapply(c(1e-4, 1e-2, 1, 1e4), from))
}

# The highest log likelihood of gls from its own start, and from the best of a dense grid of ranges and nuggets.
field_optimum <- function(case, d) {
  structure <- switch(case$shape, exponential = corExp, gaussian = corGaus, spherical = corSpher)
  shape <- switch(case$shape, exponential = function(u) exp(-u), gaussian = function(u) exp(-u^2),
                  spherical = function(u) 1 - 1.5 * pmin(u, 1) + 0.5 * pmin(u, 1)^3)
  h <- as.matrix(dist(d[c("u", "v")]))
  ranges <- exp(seq(log(min(h[h > 0]) * 1.01), log(3 * max(h)), length = 80))
  nuggets <- plogis(seq(-8, 5, 0.5))
  restricted <- case$method == "REML"
  grid <- sapply(ranges, function(range) {
    e <- eigen(shape(h / range), symmetric = TRUE)
    one <- colSums(e$vectors); y <- drop(d$y %*% e$vectors)
    w <- 1 / (outer(e$values, 1 - nuggets) + rep(nuggets, each = nrow(d)))
    squares <- colSums(w * y^2) - colSums(w * y * one)^2 / colSums(w * one^2)
    (nrow(d) - restricted) * log(squares) - colSums(log(w)) + restricted * log(colSums(w * one^2))
  })
  best <- arrayInd(which.min(grid), dim(grid))
  from <- function(start, ...) tryCatch(
    as.numeric(logLik(gls(y ~ 1, d, structure(start, ~u + v, nugget = TRUE, ...), method = case$method))),
    error = function(e) -Inf)
  start <- c(ranges[best[2]], nuggets[best[1]])
  max(from(numeric(0)), from(start), from(start, fixed = TRUE))
}

optimum <- function(case) (if (is.null(case$shape)) smooth_optimum else field_optimum)(case, as.data.frame(case$data))
save_answers(suppressWarnings(lapply(cases, optimum)), "searches")
