source("common.R")
suppressMessages({library(gstat); library(sp); library(nlme); library(glmmTMB)})
set.seed(8)
meuse <- read.csv("../../datasets/meuse.csv", colClasses = c(ffreq = "factor"))
places <- read.csv("../../datasets/meuse_grid.csv", colClasses = c(ffreq = "factor"))[seq(1, 3103, 200), ]
a <- list()

# Variograms
binned <- function(...) unname(as.matrix(variogram(...)[1:3]))
lattice <- transform(expand.grid(x = 0:7, y = 0:5)[c(1:48, 3, 20), ], z = round(rnorm(50), 3))
globe <- data.frame(lon = round(runif(40, -30, 60), 2), lat = round(runif(40, -20, 75), 2), z = round(rnorm(40), 3))
space <- data.frame(x = round(runif(40), 3), y = round(runif(40), 3), h = round(runif(40), 3), z = round(rnorm(40), 3))
on_earth <- function(d) SpatialPointsDataFrame(d[1:2], d, proj4string = CRS("+proj=longlat +datum=WGS84"))
a$lattice <- frame(lattice); a$globe <- frame(globe); a$space <- frame(space)
a$variogram <- list(
  default = binned(log(zinc) ~ sqrt(dist) + ffreq, ~x + y, meuse),
  robust = binned(log(zinc) ~ 1, ~x + y, meuse, cutoff = 1000, width = 130, cressie = TRUE),
  lattice = binned(z ~ 1, ~x + y, lattice, cutoff = 5, width = 1),
  directions = binned(z ~ x, ~x + y, lattice, cutoff = 4, width = 1, alpha = c(0, 45, 90, 135)),
  globe = binned(z ~ 1, on_earth(globe)),
  space = binned(z ~ 1, ~x + y + h, space, cutoff = 0.8, width = 0.2, alpha = c(20, 120), tol.hor = 30))
cloud <- as.data.frame(variogram(z ~ 1, ~x + y, lattice[1:12, ], cutoff = 2, cloud = TRUE))
a$cloud <- unname(as.matrix(cloud[c("dist", "gamma", "left", "right")]))
v <- variogram(log(zinc) ~ 1, ~x + y, meuse)
a$curve <- sapply(c("Exp", "Sph"), function(shape) {
  m <- fit.variogram(v, vgm(0.6, shape, 600, 0.05))
  c(m$psill[2], m$range[2], m$psill[1], attr(m, "SSErr"))
}, simplify = FALSE)

# Prediction
kriged <- function(f, m, ..., d = meuse, at = places, where = ~x + y)
  unname(as.matrix(krige(f, where, d, at, m, debug.level = 0, ...)[c("var1.pred", "var1.var")]))
spherical <- vgm(0.59, "Sph", 897, 0.05)
a$kriged <- list(
  simple = kriged(log(zinc) ~ sqrt(dist), spherical, beta = c(7, -2.5)),
  simple_local = kriged(log(zinc) ~ 1, spherical, beta = 5.9, nmax = 8),
  ordinary_local = kriged(log(zinc) ~ 1, vgm(0.5, "Mat", 200, 0.05, kappa = 2.5), nmax = 20),
  universal = kriged(log(zinc) ~ sqrt(dist) + ffreq, vgm(0.2, "Mat", 150, 0.06, kappa = 0.8, anis = c(30, 0.5))),
  universal_local = kriged(log(zinc) ~ x + y, vgm(0.3, "Gau", 300, 0.08), nmax = 25),
  powered = kriged(log(zinc) ~ 1, vgm(0.6, "Exc", 500, 0, kappa = 1.4)),
  nested = kriged(log(zinc) ~ 1, vgm(0.1, "Exp", 80, add.to = spherical)),
  zonal = kriged(log(zinc) ~ 1, vgm(0.2, "Sph", 1e9, anis = c(35, 1e-6), add.to = spherical)),
  space = kriged(z ~ 1, vgm(1, "Exp", 0.4, 0.2, anis = c(60, 0, 0, 0.3, 1)), d = space[-(1:5), ], at = space[1:5, ],
                 where = ~x + y + h))
k <- krige(z ~ 1, on_earth(globe[-(1:5), ]), on_earth(globe[1:5, ]), vgm(1, "Exp", 1500, 0.1), debug.level = 0)
a$kriged$globe <- cbind(k$var1.pred, k$var1.var)
left_out <- function(...) krige.cv(log(zinc) ~ sqrt(dist), ~x + y, meuse, spherical, verbose = FALSE, ...)$zscore
a$loo <- list(global = left_out(), local = left_out(nmax = 15))

# Likelihood
estimated <- function(structure, method) {
  f <- gls(log(zinc) ~ sqrt(dist), meuse, structure(c(400, 0.3), ~x + y, nugget = TRUE), method = method,
           control = glsControl(tolerance = 1e-10, msTol = 1e-12))
  p <- coef(f$modelStruct$corStruct, unconstrained = FALSE)
  list(table = unname(summary(f)$tTable), covariance = unname(c(f$sigma^2 * (1 - p[2]), p[1], f$sigma^2 * p[2])),
       criteria = c(logLik(f), AIC(f), BIC(f)), range = unname(intervals(f)$corStruct[1, c(1, 3)]))
}
a$estimated <- list(
  `exponential REML` = estimated(corExp, "REML"), `exponential ML` = estimated(corExp, "ML"),
  `gaussian REML` = estimated(corGaus, "REML"), `spherical ML` = estimated(corSpher, "ML"))

# Counts and proportions
plots <- data.frame(x = round(runif(70), 3), y = round(runif(70), 3), u = round(rnorm(70), 2), area = sample(3, 70, TRUE))
field <- drop(rnorm(70) %*% chol(exp(-as.matrix(dist(plots[1:2])) / 0.25)))
plots <- transform(plots, count = rpois(70, area * exp(0.4 * u + field)), hits = rbinom(70, 6, plogis(0.5 * u + field)),
                   rough = rpois(70, exp(2 + field + rnorm(70, 0, 0.6))))
a$plots <- frame(plots)
laplace <- function(f, family, REML = FALSE) {
  d <- transform(plots, site = numFactor(x, y), all = 1, row = factor(1:70))
  m <- glmmTMB(update(f, . ~ . + exp(site + 0 | all)), d, family, REML = REML)
  theta <- getME(m, "theta"); field <- tail(theta, 2)
  list(coef = I(unname(fixef(m)$cond)), se = I(unname(sqrt(diag(vcov(m)$cond)))), llf = c(logLik(m)),
       covariance = c(exp(2 * field[1]), exp(field[2]), if (length(theta) > 2) exp(2 * theta[1]) else 0),
       eta = predict(m)[1:10])
}
a$laplace <- list(
  poisson = laplace(count ~ u + offset(log(area)), poisson),
  restricted = laplace(count ~ u + offset(log(area)), poisson, REML = TRUE),
  binomial = laplace(cbind(hits, 6 - hits) ~ u, binomial),
  probit = laplace(cbind(hits, 6 - hits) ~ u, binomial("probit")),
  nugget = laplace(rough ~ (1 | row), poisson))
# Davis's heights, whose spherical likelihood has two peaks of almost equal height.
a$topo <- list(data = frame(MASS::topo), llf = c(logLik(gls(z ~ 1, MASS::topo, corSpher(form = ~ x + y, nugget = TRUE)))))

save_answers(a, "krige")
