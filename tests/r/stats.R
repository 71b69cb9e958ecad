# Classical tests. Each case is a Python call, with the numbers and the print-out of the matching R call.
source("common.R")
suppressMessages({library(lmtest); library(nortest); library(car)})
options(warn = -1)
set.seed(9)

n <- 130
big <- data.frame(x = round(rnorm(n), 6), z = round(runif(n), 6), g = factor(sample(letters[1:4], n, TRUE, 1:4)),
                  h = factor(rep_len(c("lo", "hi", "hi"), n), c("lo", "hi")), w = round(runif(n, 0.5, 2), 2))
big$y <- round(1 + big$x + big$z^2 + as.integer(big$g) / 3 + rexp(n) * (1 + big$z), 6)
big$t <- round(big$y)
big$s <- round(big$x)
big$m <- replace(big$y, c(3, 17, 18), NA)
small <- big[1:40, ]
tiny <- big[1:7, ]

cases <- list()
add <- function(call, h, print = TRUE) {
  lines <- printed(h)
  cases[[call]] <<- list(
    numbers = I(sprintf("%.12g", c(h$statistic, h$parameter, h$p.value, h$conf.int, h$estimate))),
    lines = if (print) I(lines[lines != "" & !startsWith(lines, "data:")]))
}
for (name in c("tiny", "small", "big")) for (side in c("two.sided", "less", "greater")) {
  d <- get(name)
  call <- function(text, more = "") sprintf("%s%s, alternative='%s')", gsub("D", name, text), more, side)
  case <- function(text, h) add(call(text), h, print = side != "less" || name == "small")
  case("t_test(D.m, value=2, alpha=0.1", t.test(d$m, mu = 2, conf.level = 0.9, alternative = side))
  case("t_test('m ~ h', D", t.test(m ~ h, d, alternative = side))
  case("t_test(D.y, D.x, equal_var=True, value=3", t.test(d$y, d$x, var.equal = TRUE, mu = 3, alternative = side))
  case("t_test(D.m, D.x, paired=True", t.test(d$m, d$x, paired = TRUE, alternative = side))
  case("var_test('m ~ h', D, value=2", var.test(y ~ h, transform(d, y = m), ratio = 2, alternative = side))
  # A p-value such as 5/32 lies halfway between two printed ones, and R's rounding error picks between them.
  add(call("wilcoxon_test(D.m, value=2"), wilcox.test(d$m, mu = 2, alternative = side), print = name != "tiny")
  case("wilcoxon_test(D.t, D.s, paired=True, value=3", wilcox.test(d$t, d$s, paired = TRUE, mu = 3, alternative = side))
  case("wilcoxon_test('m ~ h', D, value=0.5", wilcox.test(m ~ h, d, mu = 0.5, alternative = side))
  case("wilcoxon_test('t ~ h', D", wilcox.test(t ~ h, d, alternative = side))
  case("cor_test('~ m + x', D", cor.test(d$m, d$x, alternative = side))
  for (method in c("spearman", "kendall")) {
    case(sprintf("cor_test('y ~ z', D, method='%s'", method), cor.test(d$y, d$z, method = method, alternative = side))
    case(sprintf("cor_test(D.t, D.s, method='%s'", method), cor.test(d$t, d$s, method = method, alternative = side))
  }
  case("ks_test(D.x, 'norm', 0.1, 1.2", ks.test(d$x, "pnorm", 0.1, 1.2, alternative = side))
  case("ks_test('y ~ h', D", ks.test(y ~ h, d, alternative = side))
  case("ks_test(D.t - 3, D.s", ks.test(d$t - 3, d$s, alternative = side))
  case("durbin_watson_test(lm('y ~ x + h', D)", dwtest(lm(y ~ x + h, d), alternative = side, iterations = 500))
  k <- sum(d$x > 0.5)
  case(sprintf("binom_test(%d, %d, 0.4", k, nrow(d)), binom.test(k, nrow(d), 0.4, alternative = side))
}
add("binom_test(0, 5)", binom.test(0, 5))
add("binom_test(5, 5, 1)", binom.test(5, 5, 1), print = FALSE)
for (name in c("tiny", "small", "big")) {
  d <- get(name)
  case <- function(text, h, ...) add(gsub("D", name, text), h, ...)
  for (column in c("x", "z", "m", "t")) {
    case(sprintf("shapiro_test(D.%s)", column), shapiro.test(d[[column]]))
    case(sprintf("lilliefors_test('~ %s', D)", column), lillie.test(d[[column]]))
  }
  case("ljung_box_test(D.m, lags=3, fitdf=1)", Box.test(d$m, 3, "Ljung-Box", 1))
  case("ljung_box_test(lm('m ~ x', D), lags=4)", Box.test(resid(lm(m ~ x, d)), 4, "Ljung-Box"))
  case("breusch_pagan_test(lm('m ~ x + z', D))", bptest(lm(m ~ x + z, d)))
  case("breusch_pagan_test(lm('y ~ z + h', D), studentize=False)", bptest(lm(y ~ z + h, d), studentize = FALSE))
  case("check_assumptions(lm('y ~ x + z', D)).tests['Linear mean']", resettest(lm(y ~ x + z, d)), print = FALSE)
  case("kruskal_test('t ~ h', D)", kruskal.test(t ~ h, d))
  case("kruskal_test(D.x, D.z, D.s)", kruskal.test(list(d$x, d$z, d$s)))
}
add("oneway_test('m ~ g', big)", oneway.test(m ~ g, big))
add("oneway_test('log(y + 3) ~ g:h', big, equal_var=True)", oneway.test(log(y + 3) ~ g:h, big, var.equal = TRUE))
add("bartlett_test('m ~ g', big)", bartlett.test(m ~ g, big))
add("bartlett_test([small.x, small.z, tiny.y])", bartlett.test(list(small$x, small$z, tiny$y)))
add("t_test(tiny.x[:1], small.z, equal_var=True)", t.test(tiny$x[1], small$z, var.equal = TRUE))
add("cor_test(tiny.x[:3], tiny.y[:3])", cor.test(tiny$x[1:3], tiny$y[1:3]))
add("shapiro_test(tiny.x[:3])", shapiro.test(tiny$x[1:3]))
add("durbin_watson_test(lm('I(y * w^0.5) ~ 0 + I(w^0.5) + I(x * w^0.5)', small))",
    dwtest(lm(I(y * w^0.5) ~ 0 + I(w^0.5) + I(x * w^0.5), small), iterations = 500))
for (center in c("median", "mean")) {
  table <- leveneTest(m ~ g * h, big, center = center)
  add(sprintf("levene_test('m ~ g * h', big, center='%s')", center),
      list(statistic = table[1, 2], parameter = table$Df, p.value = table[1, 3]), print = FALSE)
}
save_answers(c(list(data = frame(big), boxes = boxplot(y ~ g, big, plot = FALSE)[c("stats", "out")]), cases), "stats")
