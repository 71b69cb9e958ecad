# The workloads in R, measured as timing.py measures them. Arguments: the workload and the data file.
# Prints nothing if the workload has no entry here or its package is not installed.

ten <- paste0("x", 1:10)
smooths <- sprintf("s(x%d, bs = 'cr', k = 20)", 1:4)
slope <- function(fit, name = "x1") coef(summary(fit))[name, 1]

kriged <- function(d, ...) {
  known <- !is.na(d$z)
  krige(z ~ 1, ~east + north, d[known, ], d[!known, ], vgm(1, "Exp", 0.1, 0.1), debug.level = 0, ...)$var1.pred[1:50]
}

drivers <- function(d) {
  model <- "model {
    for (t in 1:192) { root[t] ~ dnorm(level[t] + season[t] + law * belt[t], precision[3]) }
    for (t in 2:192) { level[t] ~ dnorm(level[t - 1], precision[1]) }
    for (t in 12:192) { season[t] ~ dnorm(-sum(season[(t - 11):(t - 1)]), precision[2]) }
    for (t in 1:11) { season[t] ~ dnorm(0, 1e-6) }
    for (j in 1:3) { precision[j] ~ dgamma(shape[j], rate[j]) }
    level[1] ~ dnorm(0, 1e-6)
    law ~ dnorm(0, 1e-6)
  }"
  root <- sqrt(d$y)
  level <- lowess(root, f = 0.2)$y
  given <- list(root = root, belt = d$belt, shape = c(1, 1, 4), rate = c(0.0005, 0.1, 4))
  first <- list(level = level, season = ave(root - level, rep(1:12, 16)), law = 0, precision = c(5, 20, 0.5))
  chain <- jags.model(textConnection(model), given, first, quiet = TRUE)
  update(chain, 1000, progress.bar = "none")
  draws <- coda.samples(chain, c("law", "precision"), 100000, progress.bar = "none")
  structure(mean(as.matrix(draws)[, "law"]), effective = min(effectiveSize(draws)))
}

calls <- list(
  lm_small = list(stats = function(d) {
    summarised <- summary(lm(y ~ x, d))
    capture.output(print(summarised))
    coef(summarised)["x", 1]
  }),
  lm = list(stats = function(d) slope(lm(reformulate(c(ten, "g"), "y"), d))),
  glm = list(stats = function(d) slope(glm(reformulate(c(ten, "g"), "event"), binomial, d))),
  aov = list(stats = function(d) summary(aov(y ~ g * h, d))[[1]][1:3, "Sum Sq"]),
  quantreg = list(quantreg = function(d) coef(rq(reformulate(ten, "y"), 0.75, d, method = "pfn"))["x1"]),
  gls_series = list(nlme = function(d) slope(gls(y ~ x, d, corAR1(form = ~t)), "x")),
  gls_panel = list(nlme = function(d) slope(gls(y ~ x1 + x2 + x3, d, corAR1(form = ~t | id)))),
  gee = list(geepack = function(d) coef(geeglm(event ~ x1 + x2 + x3, binomial, d, id = id, corstr = "exchangeable"))["x1"]),
  lmm = list(lme4 = function(d) fixef(lmer(y ~ x1 + x2 + x3 + (1 | id), d))["x1"]),
  glmm = list(lme4 = function(d) fixef(glmer(event ~ x1 + x2 + x3 + (1 | id), d, binomial))["x1"]),
  gam_gauss = list(mgcv = function(d) fitted(bam(reformulate(smooths, "y"), data = d))[1:50]),
  gam_logit = list(mgcv = function(d) fitted(bam(reformulate(smooths, "event"), binomial, d))[1:50]),
  mcmc = list(rjags = drivers),
  variogram = list(gstat = function(d) variogram(z ~ 1, ~east + north, d, cutoff = 0.45, width = 0.03)$gamma),
  krige_global = list(gstat = kriged),
  krige_local = list(gstat = function(d) kriged(d, nmax = 30)),
  krige_reml = list(nlme = function(d) {
    fit <- gls(z ~ 1, d, corExp(c(0.1, 0.1), ~east + north, nugget = TRUE))
    parameters <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
    fit$sigma^2 * (1 - parameters["nugget"]) / parameters["range"]
  }),
  arima = list(stats = function(d) coef(arima(d$z, c(2, 1, 2)))["ar1"]),
  arima_airline = list(stats = function(d) coef(arima(ts(log(d$passengers), frequency = 12), c(0, 1, 1), c(0, 1, 1)))["ma1"]),
  bootstrap = list(boot = function(d) apply(boot(d, function(d, rows) coef(lm(y ~ x1 + x2 + x3 + x4, d[rows, ])), 2000)$t, 2, sd))
)

megabytes <- function(field) as.numeric(gsub("\\D", "", grep(field, readLines("/proc/self/status"), value = TRUE))) / 1024

arguments <- commandArgs(TRUE)
entry <- calls[[arguments[1]]]
if (is.null(entry) || !suppressMessages(require(names(entry), character.only = TRUE))) quit()
d <- read.csv(arguments[2], stringsAsFactors = TRUE)
invisible(gc())
measurable <- file.access("/proc/self/clear_refs", 2) == 0
if (measurable) {
  cat("5", file = "/proc/self/clear_refs")
  before <- megabytes("VmRSS")
}
times <- c()
while (sum(times) < 0.5 || (length(times) < 3 && sum(times) < 4)) {
  start <- Sys.time()
  answer <- suppressWarnings(entry[[1]](d))
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
share <- if (is.null(attr(answer, "effective"))) 1 else 1000 / attr(answer, "effective")
cat(sprintf('{"name": "R %s", "seconds": %g, "megabytes": %s, "answer": [%s]}\n', names(entry), min(times) * share,
            if (measurable) megabytes("VmHWM") - before else "NaN", toString(sprintf("%.10g", answer))))
