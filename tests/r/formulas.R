# Model matrices of random formulas, and of each formula function on old and new data.
source("common.R")
library(splines)
set.seed(1)

rows <- function(n) data.frame(
  y = round(rnorm(n), 2), x = round(runif(n, 1, 9), 2), z = round(rnorm(n), 2), k = rep_len(c(2, 3, 5, 8), n),
  a = factor(sample(rep_len(c("p", "q"), n))), b = factor(sample(rep_len(c("u", "v", "w"), n)), c("w", "u", "v")),
  o = ordered(sample(rep_len(c("lo", "mid", "hi"), n)), c("lo", "mid", "hi")),
  l = sample(rep_len(c(TRUE, FALSE), n)), s = sample(rep_len(c("B", "a", "A", "b"), n))
)
data <- rows(40)
new <- rows(5)
new$x <- c(2.5, 3.25, 4, 6.5, 7)

# A matrix is stored as its column names and its product with a vector that has no pattern.
digest <- function(X) list(names = I(colnames(X)), products = I(signif(c(sin(seq_len(nrow(X))^2) %*% X), 10)))

leaves <- c("x", "z", "a", "b", "o", "l", "x", "z", "a", "b", "log(x)", "poly(z, 2)", "I(k^2)")
expression <- function(depth) {
  if (depth == 0 || runif(1) < 0.15) return(sample(leaves, 1))
  operator <- sample(c("+", "-", "*", ":", "/", "%in%", "^"), 1, prob = c(6, 1.5, 3, 3, 1.5, 0.7, 0.7))
  side <- function() if (runif(1) < 0.5) paste0("(", expression(depth - 1), ")") else expression(depth - 1)
  if (operator == "^") paste0("(", expression(depth - 1), ")^2") else paste(side(), operator, side())
}
random <- list()
while (length(random) < 400) {
  text <- paste0("y ~ ", sample(c("", "0 + "), 1, prob = c(6, 1)), expression(sample(1:3, 1, prob = c(1, 4, 4))),
                 sample(c("", " - 1", " + 1"), 1, prob = c(8, 1, 0.3)))
  X <- try(model.matrix(as.formula(text), data), silent = TRUE)
  if (!inherits(X, "try-error") && ncol(X) %in% 1:20) random[[text]] <- digest(X)
}

terms <- c(
  "I(x^2) + I(x*z) + I(x/2 - -z) + I(2^-z) + I(-x^2)", "I(k %% 3) + I(k %/% 3) + I(-k %% 3)", "I(x > 4 & z < 0 | k == 8)",
  "I(!l)", "I(a == 'p')", "I(b != \"u\")", "I(o > 'lo')", "I(k %in% c(2, 8))", "I(b %in% c('u', 'w'))", "I(l * x)",
  "log(x) + log2(x) + log10(x) + log1p(x) + log(x, 3) + log(x, base = 5)", "exp(z) + sqrt(x) + abs(z) + sign(z)",
  "sin(2 * pi * x / 12) + cos(x) + tan(z) + atan(z) + atan2(z, x) + tanh(z)", "floor(x) + ceiling(x) + trunc(z)",
  "round(x) + round(z, 1) + round(k / 2)", "pmin(x, 4) + pmax(x, z, 3)", "ifelse(x > 4, x, 0)", "ifelse(l, 'yes', 'no')",
  "scale(x)", "scale(x, scale = FALSE)", "scale(x, center = FALSE)", "scale(x, center = 2, scale = 3)", "plogis(z) + pnorm(z) + lgamma(x)",
  "poly(x, 1)", "poly(x, 4)", "poly(x, degree = 2, raw = TRUE)", "poly(x, z, degree = 2)", "poly(x, 2):a",
  "bs(x)", "bs(x, df = 6)", "bs(x, knots = c(3, 5), degree = 2)", "0 + bs(x, df = 5, intercept = TRUE)",
  "bs(x, 4, Boundary.knots = c(0, 10))", "ns(x, 1)", "ns(x, df = 4)", "ns(x, knots = 3:5)",
  "ns(x, 3, Boundary.knots = c(3, 6))", "0 + ns(x, 4, intercept = TRUE)",
  "cut(x, c(0, 4, 6.5, 10))", "cut(x, c(-Inf, 4, Inf))", "cut(x, c(0, 4, 10), right = FALSE)",
  "cut(k, c(2, 4, 8), include.lowest = TRUE)", "cut(x, c(0, 5, 10), labels = c('low', 'high'))",
  "cut(x, seq(0, 9, 3), ordered_result = TRUE)", "factor(k)", "as.factor(k)", "factor(k / 4)", "factor(l)", "ordered(k)",
  "factor(k, levels = c(8, 5, 3, 2))", "factor(k, labels = c('i', 'j', 'm', 'n'))", "factor(o, ordered = FALSE)",
  "as.numeric(b)", "as.numeric(l)", "as.integer(x)", "relevel(b, 'v')", "relevel(factor(k), ref = '5')", "relevel(b, 2)",
  "interaction(a, b)", "interaction(a, l, sep = '_')", "C(b, sum)", "C(b, helmert)", "C(b, poly)", "C(o, treatment)",
  "C(b, contr.sum) * x", "cbind(x, z)", "cbind(u = x, v = z^2)", "s", "s:x", "o * a", "I(1e5 * x) + I(0.00001 * z)",
  ". - s", "(x + z + a)^2 - x:z", "x + offset(z)"
)
called <- lapply(setNames(nm = paste("y ~", terms)), function(text) {
  fit <- lm(as.formula(text), data)
  kept <- delete.response(terms(fit))
  again <- model.matrix(kept, suppressWarnings(model.frame(kept, new, xlev = fit$xlevels)), fit$contrasts)
  list(fit = digest(model.matrix(fit)), new = digest(again))
})

words <- c("b", "A", "a", "B", "ab", "Ab", "a b", "a_b", "a-b", "a.b", "a1", "a10", "a2", "Zoo", "zebra", "1", "10", "2", "_x")

icuSetCollate(locale = "en_US")
sorted <- sort(c(words, "\u00c4pfel", "\u00e9cole", "ecole", "Apfel"))

save_answers(c(list(data = frame(data), new = frame(new), sorted = sorted), setNames(random, paste("random", names(random))),
               setNames(called, paste("called", names(called)))), "formulas")
