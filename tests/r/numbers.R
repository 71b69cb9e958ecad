# How R prints random vectors, p-values and coefficient tables.
source("common.R")
set.seed(2)

messy <- function(n) signif(rnorm(n) * 10^(sample(-7:8, 1) + sample(-2:2, n, TRUE)), sample(1:9, 1))
pvalues <- function(n) signif(10^-(runif(n)^3 * sample(c(2, 8, 25), 1)), 6)

vectors <- lapply(1:200, function(i) {
  x <- messy(sample(1:4, 1))
  digits <- sample(c(3, 4, 5, 7), 1)
  list(x = I(x), digits = digits, cells = I(trimws(format(x, digits = digits))))
})
tails <- lapply(1:200, function(i) {
  p <- pvalues(sample(1:4, 1))
  digits <- sample(2:5, 1)
  list(p = I(p), digits = digits, cells = I(trimws(format.pval(p, digits = digits))))
})
tables <- lapply(1:80, function(i) {
  n <- sample(1:4, 1)
  se <- abs(signif(rnorm(n) * 10^(sample(-6:6, 1) + sample(-1:1, n, TRUE)), 7))
  estimate <- signif(se * rnorm(n) * 10^sample(-2:5, 1), 7)
  m <- signif(cbind(estimate, se, estimate / se, 2 * pt(-abs(estimate / se), 20)), 10)
  dimnames(m) <- list(strrep("x", sample(c(1:12, 40, 50, 60), n)), c("Estimate", "Std. Error", "t value", "Pr(>|t|)"))
  list(rows = I(rownames(m)), values = t(m), lines = I(capture.output(printCoefmat(m, digits = 4))))
})
save_answers(list(vectors = vectors, pvalues = tails, tables = tables), "numbers")
