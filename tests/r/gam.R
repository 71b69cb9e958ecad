source("common.R")
suppressMessages({library(mgcv); library(lme4)})

set.seed(20)
n <- 150
d <- data.frame(x = runif(n, 0, 3), z = rnorm(n, 50, 10), u = runif(n, 0.5, 2), w = sample(c(0.5, 1, 3), n, TRUE),
                g = factor(sample(letters[1:3], n, TRUE)), id = factor(sample(14, n, TRUE, prob = 1:14 + 2)),
                item = factor(sample(6, n, TRUE)), region = factor(sample(12, n, TRUE)), trials = sample(3:9, n, TRUE))
d$o <- ordered(d$g)
eta <- with(d, sin(2 * x) + ((z - 50) / 20)^2 + (g == "b") * x / 3 + rnorm(14, 0, 0.5)[id] + rnorm(14, 0, 0.3)[id] * u +
              rnorm(6, 0, 0.4)[item] + as.numeric(region) / 12 - 0.8)
d <- transform(d, y = eta + rnorm(n, 0, 0.4), count = rpois(n, u * exp(eta)), hits = rbinom(n, trials, plogis(eta)),
               event = rbinom(n, 1, plogis(eta)), size = rgamma(n, 5, 5 / exp(eta / 2)))
d[] <- lapply(d, function(x) if (is.double(x)) round(x, 3) else x)

# The regions are the cells of a grid of 4 by 3.
nb <- setNames(lapply(1:12, function(j) which(as.matrix(dist(expand.grid(1:4, 1:3)))[j, ] == 1)), 1:12)
new <- transform(d[1:5, ], x = c(-0.5, 0.3, 1.5, 2.9, 3.6))
tight <- gam.control(epsilon = 1e-11, newton = list(conv.tol = 1e-10), mgcv.tol = 1e-12)

answer <- function(formula, family = "gaussian", link = NULL, method = "REML", weights = NULL, in_r = formula, ...) {
  maker <- switch(family, gamma = Gamma, inverse_gaussian = inverse.gaussian, negbin = nb_family, get(family))
  d$prior <- if (is.null(weights)) 1 else d[[weights]]
  f <- gam(as.formula(in_r), do.call(maker, as.list(link)), d, weights = prior, control = tight,
           method = if (method == "GCV") "GCV.Cp" else method, ...)
  s <- summary(f)
  p <- predict(f, new, se.fit = TRUE)
  c(list(formula = formula, options = list(family = family, link = link, method = method, weights = weights),
         labels = I(rownames(s$s.table))),
    lapply(list(edf = s$s.table[, 1], ref_df = s$s.table[, 2], statistic = s$s.table[, 3], pvalue = s$s.table[, 4],
                params = s$p.coeff, bse = s$p.table[, 2], sp = f$sp, scale = f$sig2, criterion = f$gcv.ubre,
                rsquared_adj = s$r.sq, deviance_explained = s$dev.expl, aic = AIC(f), n_params = attr(logLik(f), "df"),
                fit = p$fit, se = p$se.fit), function(x) I(signif(as.vector(x), 9))))
}
nb_family <- mgcv::nb

fits <- list(
  tp = answer("y ~ g + s(x) + s(z)"),
  tp_order = answer("y ~ s(x, m = 3, k = 12) + s(z, m = 1)"),
  tp_surface = answer("y ~ s(x, u, k = 20)"),
  tp_three = answer("y ~ s(x, u, w, k = 25, m = 2)"),
  cr = answer("y ~ u + s(x, bs = 'cr', k = 12) + s(z, bs = 'cr')", weights = "w"),
  cr_knots = answer("y ~ s(x, bs = 'cr', knots = c(0, 0.5, 1, 2, 3))", in_r = "y ~ s(x, bs = 'cr', k = 5)",
                    knots = list(x = c(0, 0.5, 1, 2, 3))),
  cc = answer("y ~ s(x, bs = 'cc') + s(z)"),
  cc_ends = answer("y ~ s(x, bs = 'cc', knots = c(-0.1, 3.1))", in_r = "y ~ s(x, bs = 'cc')", knots = list(x = c(-0.1, 3.1))),
  ps = answer("y ~ s(x, bs = 'ps', k = 15) + s(z, bs = 'ps', m = c(1, 1))"),
  ps_orders = answer("y ~ s(x, bs = 'ps', m = c(2, 3)) + s(z, bs = 'ps', m = c(2, 0))"),
  te = answer("y ~ te(x, z)"),
  te_margins = answer("y ~ te(x, z, bs = c('ps', 'tp'), k = c(6, 4))"),
  by_factor = answer("y ~ g + s(x, by = g, k = 7)"),
  by_ordered = answer("y ~ o + s(x) + s(z, by = o, k = 5)"),
  by_number = answer("y ~ s(x, by = u) + s(z)"),
  fixed = answer("y ~ s(x, fx = TRUE, k = 6) + s(z, bs = 'cr', sp = 20)"),
  no_intercept = answer("y ~ 0 + u + s(x)"),
  re = answer("y ~ s(x) + s(id, bs = 're') + s(item, bs = 're') + s(u, id, bs = 're')"),
  mrf = answer("y ~ s(x) + s(region, bs = 'mrf')", in_r = "y ~ s(x) + s(region, bs = 'mrf', xt = list(nb = nb))"),
  mrf_ml = answer("y ~ s(region, bs = 'mrf')", method = "ML", in_r = "y ~ s(region, bs = 'mrf', xt = list(nb = nb))"),
  ml = answer("y ~ g + s(x) + s(z, bs = 'cr')", method = "ML"),
  gcv = answer("y ~ s(x) + s(z) + s(id, bs = 're')", method = "GCV", weights = "w"),
  poisson = answer("count ~ s(x) + s(z) + offset(log(u))", "poisson"),
  poisson_ml = answer("count ~ s(x) + s(id, bs = 're')", "poisson", method = "ML"),
  poisson_ubre = answer("count ~ s(x) + s(z)", "poisson", method = "GCV"),
  quasipoisson = answer("count ~ s(x) + s(z)", "quasipoisson"),
  negbin = answer("count ~ s(x) + s(z)", "negbin"),
  logit = answer("event ~ s(x) + g", "binomial"),
  probit = answer("cbind(hits, trials - hits) ~ s(x) + s(id, bs = 're')", "binomial", "probit"),
  cloglog = answer("cbind(hits, trials - hits) ~ s(x) + s(z)", "binomial", "cloglog", method = "GCV"),
  quasibinomial = answer("cbind(hits, trials - hits) ~ s(x)", "quasibinomial"),
  gamma = answer("size ~ s(x) + s(z)", "gamma", "log", weights = "w"),
  gamma_inverse = answer("size ~ s(x)", "gamma", method = "GCV"),
  inverse_gaussian = answer("size ~ s(x)", "inverse_gaussian", "log", method = "ML"),
  gaussian_log = answer("size ~ s(x)", "gaussian", "log")
)

mixed <- function(formula, REML = TRUE) {
  f <- lmer(as.formula(formula), d, REML = REML, control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
  list(formula = formula, method = if (REML) "REML" else "ML", params = I(unname(fixef(f))),
       bse = I(unname(sqrt(diag(vcov(f))))), variances = I(sort(head(as.data.frame(VarCorr(f))$vcov, -1))),
       scale = sigma(f)^2, criterion = -c(logLik(f)), fitted = I(unname(fitted(f)[1:5])),
       population = I(unname(predict(f, new, re.form = NA))))
}

d$half <- factor(as.numeric(d$id) %% 2)  # varies only between groups
small <- lmerTest::lmer(y ~ x + (1 | id), d)
big <- lmerTest::lmer(y ~ x + half + (1 | id) + (1 | item), d)
between <- list(table = as.vector(t(coef(summary(big)))), anova = as.vector(t(as.matrix(anova(small, big)))),
                means = as.vector(t(as.matrix(summary(emmeans::emmeans(big, "half", lmer.df = "satterthwaite"))[, -1]))))

save_answers(c(
  list(data = frame(d), between = between, new_x = new$x, neighbors = lapply(nb, function(j) I(unname(j))), names = names(fits),
       summary = printed(summary(gam(count ~ g + s(x) + s(z), poisson, d, method = "REML", control = tight))),
       anova = lapply(c(REML = "REML", GCV = "GCV.Cp"), function(method) {
         fits <- lapply(c(y ~ s(x), y ~ s(x) + s(z)), function(f) gam(f, data = d, method = method, control = tight))
         as.vector(as.matrix(anova(fits[[1]], fits[[2]], test = "F")))
       }),
       mixed = list(mixed("y ~ x + (1 | id)"), mixed("y ~ x + (u || id)"), mixed("y ~ x + (0 + u | id)"),
                    mixed("y ~ x + (1 | id) + (1 | item)"), mixed("y ~ x + (1 | id/g)"), mixed("y ~ x + (1 | id)", FALSE))),
  fits), "gam")
