# Linear models: numbers and print-outs, over the cases that change the layout.
source("common.R")
set.seed(3)

n <- 36
data <- data.frame(x = round(runif(n, 1, 9), 2), z = round(rnorm(n), 2), g = gl(3, 1, n, c("a", "b", "c")), h = gl(2, 18))
data <- within(data, {
  y <- round(1 + 0.8 * x - z + (g == "b") + rnorm(n), 3)
  w <- round(runif(n, 0.5, 3), 1)
  w0 <- replace(w, c(2, 9), 0)
  twice <- 2 * x
  holed <- replace(z, c(4, 5), NA)
  noise <- round(rnorm(n), 3)
  big <- y * 1e7
  small <- y * 1e-7
  a_rather_long_name_for_a_column_that_wraps_the_table <- z
})

case <- function(formula, rows = n, weights = NULL) {
  d <- data[seq_len(rows), ]
  fit <- do.call(lm, list(as.formula(formula), d, weights = if (!is.null(weights)) d[[weights]]))
  s <- summary(fit)
  lines <- printed(s)
  at <- data[30:33, ]
  interval <- function(kind) if (fit$df.residual) suppressWarnings(predict(fit, at, interval = kind, level = 0.9))
  list(
    formula = formula, rows = rows, weights = weights, names = I(as.character(names(coef(fit)))), params = I(unname(coef(fit))),
    bse = if (length(coef(fit))) I(unname(sqrt(diag(vcov(fit))))), conf_int = if (fit$df.residual) unname(confint(fit)),
    figures = c(s$r.squared, s$adj.r.squared, logLik(fit), AIC(fit), BIC(fit)),
    confidence = unname(interval("confidence")), prediction = unname(interval("prediction")),
    summary = I(lines[grep("Residuals:", lines):length(lines)]),
    aov = printed(summary(do.call(aov, list(as.formula(formula), d, weights = if (!is.null(weights)) d[[weights]]))))
  )
}
cases <- list(
  plain = case("y ~ x + z + g"), crossed = case("y ~ x * g * h"), mean = case("y ~ 1"), nothing = case("y ~ 0"),
  through_zero = case("y ~ 0 + x"), cell_means = case("y ~ g - 1"), weighted = case("y ~ x + g", weights = "w"),
  zero_weights = case("y ~ x + g", weights = "w0"), aliased = case("y ~ x + twice + z"), missing = case("y ~ x + holed"),
  no_stars = case("noise ~ z"), large = case("big ~ x + g"), tiny = case("small ~ x + g"), few_rows = case("y ~ x + z", 7),
  few_weighted = case("y ~ x", 5, "w"), saturated = case("y ~ x + z", 3), empty_cell = case("y ~ g * h", 20),
  wrapped = case("y ~ a_rather_long_name_for_a_column_that_wraps_the_table + x"), bases = case("log(y + 3) ~ poly(x, 2) + z:g")
)
save_answers(c(list(data = frame(data)), cases), "lm")
