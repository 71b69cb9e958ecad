# Every argument of the formula functions, by position and by name, and dates in a zone.
source("common.R")
library(splines)
Sys.setenv(TZ = "Europe/Berlin")
set.seed(2)

n <- 23
data <- data.frame(
  y = round(rnorm(n), 2), x = round(rexp(n) + 1, 2), z = round(rnorm(n, 2, 3), 2), k = rep_len(c(2, 3, 5, 8), n),
  m = replace(round(rnorm(n), 2), c(3, 9), NA), a = factor(rep_len(c("p", "q"), n)),
  b = factor(c(rep_len(c("u", "v"), n - 1), "w")), g = rep_len(c("r", "s", NA, "t", "s"), n),
  iso = format(as.Date("2021-03-20") + 1:n), digits = as.numeric(format(as.Date("2021-03-20") + 1:n, "%Y%m%d"))
)
data$slashes <- gsub("-", "/", data$iso)
data$european <- format(as.Date(data$iso), "%d.%m.%y")
data$worded <- format(as.Date(data$iso), "%b %d, %Y")
data$stamp <- format(as.POSIXct("2021-03-26") + 3600 * 6 * (1:n), "%Y-%m-%d %H:%M")
stored <- frame(data)
data$t <- as.POSIXct(data$stamp)

constants <- c(
  "max(x, z)", "max(x, 100)", "max(2, 3)", "min(x, 0)", "min(0.5, x, z)", "min(x, c(-9, 4))", "sum(x, z)", "sum(x, 1, 2)",
  "sum(x > 2)", "max(m, z, na.rm = TRUE)", "sum(m, TRUE, na.rm = TRUE)", "sum(x, na.rm = FALSE)", "mean(x, 0.25)",
  "mean(x, trim = 0.1)", "mean(x, 0.02)", "mean(x, 0.5)", "mean(x, 0.9)", "mean(m, 0.2, TRUE)", "mean(m, na.rm = T)",
  "mean(c(1, 2, 9))", "median(m, TRUE)", "sd(m, TRUE)", "var(x)", "var(x, z)", "var(x, NULL, TRUE)",
  "var(x, m, na.rm = TRUE)", "quantile(x, 0.3)", "quantile(m, 0.3, TRUE)", "sum(seq(2, by = 3, length.out = 4))",
  "sum(seq(2, 9, length = 4))", "sum(seq(to = 5))", "sum(seq(9, 2, -2))"
)
terms <- c(
  sprintf("I(x - %s)", constants), "pmin(x, m)", "pmin(x, m, na.rm = TRUE)", "pmax(m, 0, na.rm = TRUE)",
  "round(digits = 1, x)", "round(100 * x, -1)", "log(base = 2, x)", "sinpi(k) + cospi(k + 0.5) + sinpi(x)",
  "scale(x, 1, 2)", "scale(x, FALSE, FALSE)", "scale(x, 2)", "poly(x, 2, raw = 1)", "poly(x, z, degree = 2, raw = TRUE)",
  "bs(x, 4, NULL, 2, TRUE)", "bs(x, df = 4, knots = 2)", "ns(x, NULL, 2, TRUE, c(0, 9))",
  "cut(x, c(0, 2, Inf))", "cut(z, c(-Inf, 2, Inf))", "cut(z, c(-Inf, 2, 20))", "cut(x, 3, dig.lab = 2)",
  "cut(k, c(2, 4, 8), NULL, TRUE, FALSE)", "cut(x, 3, FALSE)", "factor(k, c(8, 2, 3))", "factor(k, labels = 'L')",
  "factor(k, exclude = 5)", "factor(k, c(2, 3, 5), c('i', 'j'), 3)", "factor(g, exclude = NULL)", "factor(g, exclude = 's')",
  "factor(g, exclude = c('s', NA))", "factor(g, c('t', NA, 'r'))", "factor(g, c('t', NA, 'r'), exclude = NULL)",
  "ordered(k, exclude = 8)", "C(b, contr.treatment(3, 2))", "C(b, contr.treatment(n = 3))",
  "C(b, contr.treatment(base = 3, 3))", "C(b, treatment, base = 2)", "as.numeric(interaction(a, b))",
  "as.numeric(interaction(a, b, drop = TRUE))", "as.numeric(interaction(a, b, lex.order = TRUE))",
  "interaction(a, k > 3, lex.order = TRUE)", "I(m %in% NA)", "I(g %in% c('r', NA))", "I((x > 2) %in% 1)",
  "as.Date(iso)", "as.Date(slashes)", "as.Date(stamp)", "as.Date(european, '%d.%m.%y')", "as.Date(iso, '%F')",
  "as.Date(worded, format = '%b %d, %Y')", "as.Date(stamp, '%Y-%m-%d %H:%M')", "as.Date(as.character(digits), '%Y%m%d')",
  "as.Date(k, origin = '1899-12-30')", "as.Date(k, '2020-01-01')", "factor(as.Date(stamp))",
  "as.numeric(as.Date(iso) - as.Date('1/4/2021', '%d/%m/%Y'))", "I(as.Date(iso) >= '2021/04/01')",
  "I(t >= '2021-03-29')", "I('2021-03-28' > t)", "I(t == '2021-03-28 07:00')", "I(t > '2021-03-27' & t <= '2021-03-29 01:00')"
)
answers <- lapply(setNames(nm = terms), function(term) {
  formula <- as.formula(paste("y ~", term))
  X <- model.matrix(formula, model.frame(formula, data, drop.unused.levels = TRUE))
  list(names = I(colnames(X)), X = I(signif(c(t(X)), 12)))
})
save_answers(c(list(data = stored), answers), "arguments")
