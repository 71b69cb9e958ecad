# anova, drop1, step, influence, vif, TukeyHSD, car and emmeans on unbalanced data, and aov with Error().
source("common.R")
suppressMessages({library(car); library(emmeans); library(MASS); library(sandwich); library(lmtest); library(geepack)})
set.seed(as.integer(Sys.getenv("SEED", "1")))

n <- 60
d <- data.frame(a = factor(sample(c("p", "q", "r"), n, TRUE, c(3, 4, 5))), b = factor(sample(c("u", "v"), n, TRUE)),
                m = sample(c(4, 6, 8), n, TRUE), x = round(rnorm(n), 2), z = round(runif(n, 1, 5), 2),
                w = round(runif(n, 0.5, 2), 2), trials = sample(5:12, n, TRUE))
eta <- with(d, 0.4 * x + 0.5 * (a == "q") + 0.4 * (b == "v") * (a == "r"))
d$y <- round(3 + 2 * eta + rnorm(n), 2)
d$k <- rnbinom(n, size = 3, mu = d$z * exp(1 + eta))
d$s <- rbinom(n, d$trials, plogis(eta))
d$t <- round(rgamma(n, 4, 4 / exp(eta)), 3)
d$twice <- 2 * d$x
d$w0 <- replace(d$w, c(3, 9), 0)
d$holed <- replace(d$z, c(5, 17), NA)
d$gap <- factor(ifelse(d$a == "r", "u", as.character(d$b)))  # with a, one cell is empty

tight <- glm.control(1e-14, 200)
fit <- function(formula, family = NULL, weights = NULL) {
  call <- list(as.formula(formula, globalenv()), data = quote(d))
  if (!is.null(weights)) call$weights <- as.name(weights)
  if (is.null(family)) return(do.call("lm", call))
  if (family == "negbin") return(do.call("glm.nb", c(call, control = list(glm.control(1e-12, 200)))))
  family <- if (family == "gamma") Gamma() else get(family)()
  call <- c(call, family = list(family), control = list(tight))
  # R's covariance has the weights of the step before the last, so start again at the answer.
  f <- do.call("glm", c(call, start = list(coef(do.call("glm", call)))))
  f$call$start <- NULL
  f
}
numbers <- function(t) {
  t <- as.data.frame(t)
  list(rows = I(trimws(rownames(t))), columns = lapply(Filter(is.numeric, t), function(v) I(signif(v, 11))))
}
shown <- function(t) c(numbers(t), list(printed = printed(t)))
case <- function(formula, family = NULL, weights = NULL) list(formula = formula, family = family, weights = weights)
each <- function(cases, answer) lapply(cases, function(k) c(k, suppressWarnings(answer(do.call(fit, k), k))))
with_sums <- function(k) {
  old <- options(contrasts = c("contr.sum", "contr.poly")); on.exit(options(old))
  do.call(fit, k)
}
test_of <- function(k) if (is.null(k$family) || !k$family %in% c("poisson", "binomial", "negbin")) "F" else "Chisq"

models <- list(
  case("y ~ a * b + x"), case("y ~ a * x + poly(z, 2)", weights = "w"), case("y ~ (a + b + factor(m))^2"),
  case("y ~ b + holed + offset(x)"), case("k ~ a * b + x + offset(log(z))", "poisson"),
  case("cbind(s, trials - s) ~ a * x + b", "binomial"), case("k ~ a * b + x", "quasipoisson", "w"),
  case("t ~ a + b + x", "gamma"), case("y ~ a * b", "gaussian"), case("k ~ a + x + offset(log(z))", "negbin"))
terms <- each(models, function(f, k) {
  marginal <- function(f, type) if (is.null(k$family)) Anova(f, type = type) else
    Anova(f, type = type, test.statistic = if (test_of(k) == "F") "F" else "LR")
  list(type1 = shown(if (is.null(k$family)) anova(f) else anova(f, test = test_of(k))), type2 = shown(marginal(f, 2)),
       type3 = numbers(marginal(with_sums(k), 3)), drop1 = shown(drop1(f, test = test_of(k))),
       drop1_chisq = numbers(drop1(f, test = "Chisq")))
})

aliased <- each(list(case("y ~ a * gap + x"), case("y ~ x + a + twice"), case("y ~ a * b", weights = "w0")),
  function(f, k) list(type1 = numbers(anova(f)), type2 = numbers(suppressMessages(Anova(f))),
                      type3 = numbers(drop1(with_sums(k), . ~ ., test = "F")[-1, c("Df", "F value", "Pr(>F)")])))

nested <- each(models[c(1, 2, 5, 6, 7, 8)], function(f, k) {
  small <- update(f, . ~ . - a - a:b - a:x)
  middle <- update(small, . ~ . + a)
  if (k$formula == "t ~ a + b + x") small <- update(small, . ~ . - b)
  list(smaller = I(c(deparse(formula(small)), deparse(formula(middle)))),
       up = shown(anova(small, middle, f, test = test_of(k))), down = numbers(anova(f, small, test = test_of(k))))
})

robust <- each(models[c(1, 5)], function(f, k) {
  test <- test_of(k)
  hypothesis <- linearHypothesis(f, c("aq - 2*ar = 0.5", "x = 0"), vcov. = vcovHC(f, "HC3"), test = test)
  wald <- function(f, type) car:::Anova.default(f, type = type, vcov. = vcovHC(f, "HC3"), test.statistic = test)
  list(type2 = numbers(suppressMessages(wald(f, 2))), type3 = numbers(suppressMessages(wald(with_sums(k), 3))),
       nested = numbers(waldtest(update(f, . ~ . - a - a:b), f, vcov = function(f) vcovHC(f, "HC3"), test = test)),
       hypothesis = I(unlist(hypothesis[2, 3:4], use.names = FALSE)))
})

diagnostics <- each(models[c(2, 4, 5, 6, 7, 8)], function(f, k) list(
  influence = numbers(head(cbind(hat = hatvalues(f), cooks = cooks.distance(f), rstandard = rstandard(f),
                                 rstudent = rstudent(f)), 12)),
  vif = numbers(suppressMessages(vif(f)))))

searches <- each(list(case("y ~ (a + b + x)^2 + z + w"), case("s/trials ~ a * b + x * z", "binomial", "trials"),
                      case("y ~ x + a + twice + z", weights = "w")), function(f, k) {
  chosen <- function(...) I(labels(terms(step(..., trace = 0))))
  list(backward = chosen(f), bic = chosen(f, k = log(n)), both = chosen(f, list(lower = ~z, upper = ~ . + a:z + m)),
       forward = chosen(update(f, . ~ 1), ~ (a + b + x + z)^2, direction = "forward"))
})

tukey <- lapply(list(c("y ~ a", "a"), c("y ~ a * b", "a:b"), c("y ~ b + a + factor(m)", "a"), c("y ~ x + a", "a"),
                     c("y ~ a * gap", "a:gap"), c("y ~ factor(m) + a * b", "a:b")), function(k) {
  h <- suppressWarnings(TukeyHSD(aov(as.formula(k[1]), d), k[2], conf.level = 0.9))
  list(formula = k[1], term = k[2], table = numbers(h[[1]]))
})

means_of <- function(f, term, by = NULL, ...) {
  e <- suppressMessages(emmeans(f, term, by = by, ...))
  adjusted <- function(method) numbers(summary(pairs(e), adjust = method, infer = TRUE))["columns"]
  list(term = I(term), by = by, means = numbers(summary(e))["columns"], contrasts = I(as.character(summary(pairs(e))$contrast)),
       tukey = adjusted("tukey"), holm = adjusted("holm"), bonferroni = adjusted("bonferroni"))
}
means <- c(
  each(models[c(1, 2, 3, 5, 10)], function(f, k) means_of(f, "a")),
  each(models[c(1, 3)], function(f, k) means_of(f, "a", "b")),
  each(models[1], function(f, k) means_of(f, c("a", "b"))),
  each(models[3], function(f, k) means_of(f, "m")),
  each(models[2], function(f, k) c(means_of(f, "a", "x", at = list(x = c(-1, 2))), list(at = list(x = c(-1, 2))))),
  each(models[c(5, 6)], function(f, k) c(means_of(f, "a", type = "response"), scale = "response")),
  each(list(case("y ~ a * gap")), function(f, k) means_of(f, "a")))

plots <- expand.grid(dose = factor(1:2), kind = factor(c("p", "q", "r")), id = factor(1:8))
plots <- within(plots, {
  group <- factor(as.integer(id) > 3)
  time <- as.integer(kind)^2
  x <- round(rnorm(48), 2)
  y <- round(10 + rnorm(8)[id] + rnorm(24)[id:kind] + as.integer(dose) + x + rnorm(48), 2)
  holed <- replace(y, c(2, 11, 30), NA)
})
strata <- lapply(c(
  "y ~ kind * dose + Error(id/kind)", "y ~ group * kind * dose + Error(id/(kind * dose))", "y ~ x + kind + Error(id)",
  "holed ~ group + kind * dose + Error(id/kind)", "y ~ dose + Error(id + kind)", "y ~ group * time + Error(id/time)",
  "holed ~ kind * dose + Error(id/(kind + dose))", "y ~ 1 + Error(id)", "y ~ kind - 1 + Error(id)"), function(formula) {
  f <- suppressWarnings(aov(as.formula(formula), plots))
  list(formula = formula, printed = printed(summary(f)), tables = lapply(summary(f), function(s) numbers(s[[1]])),
       coef = I(unlist(coef(f)[names(coef(f)) != "(Intercept)"], use.names = FALSE)))
})
split_plot <- aov(y ~ kind * dose + Error(id/kind), plots)

panel <- within(plots, visit <- as.integer(dose) + 2 * (as.integer(kind) - 1))
serial <- nlme::gls(y ~ x + group * dose, panel, nlme::corAR1(form = ~ visit | id))
clustered <- geeglm(y ~ x + kind + dose, id = id, data = panel, corstr = "exchangeable",
                         control = geese.control(epsilon = 1e-12, maxit = 100))
by_ml <- update(serial, method = "ML")
median_fit <- function(formula) quantreg::rq(formula, 0.5, d)
smooth <- function(formula) mgcv::gam(formula, data = d, method = "REML", control = list(newton = list(conv.tol = 1e-10)))
curved <- smooth(t ~ a + s(x))
others <- list(
  gam = numbers(anova(curved)$pTerms.table), gam_nested = numbers(anova(smooth(t ~ a + x), curved, test = "F")),
  gam_influence = numbers(head(cbind(hat = mgcv::influence.gam(curved), cooks = cooks.distance(curved)), 12))["columns"],
  gls = numbers(anova(serial)), gls_drop1 = numbers(drop1(by_ml, test = "Chisq")),
  gls_structures = numbers(anova(update(serial, correlation = NULL), serial)[c("df", "AIC", "BIC", "logLik", "L.Ratio", "p-value")]),
  gee = numbers(anova(clustered)), gee_nested = numbers(anova(clustered, update(clustered, . ~ x))),
  rlm = numbers(Anova(rlm(y ~ a * b + x, d, acc = 1e-12, maxit = 200))[1:4, ]),
  quantreg = numbers(anova(median_fit(y ~ x + z + w), median_fit(y ~ x))$table))

save_answers(list(d = frame(d), terms = terms, aliased = aliased, nested = nested, robust = robust,
                  diagnostics = diagnostics, searches = searches, tukey = tukey, means = means, plots = frame(plots),
                  strata = strata, others = others, split_plot = means_of(split_plot, "kind", "dose")), "analysis")
