# boot's intervals on resamples that the tests replay, and leave-one-out errors by refitting.
source("common.R")
library(boot)
library(splines)
set.seed(3)

x <- round(rexp(15), 4)
b <- boot(x, function(x, i) c(sd(x[i]), var(x[i]) / 30), 250)
jack <- sapply(seq_along(x), function(i) sd(x[-i]))
ci <- boot.ci(b, conf = 0.8, L = mean(jack) - jack)
rows <- boot.array(b, indices = TRUE)
plain <- boot(x, function(x, i) sd(x[i]), 2)
plain$t0 <- b$t0[1]
plain$t <- b$t[, 1, drop = FALSE]

d <- data.frame(x = round(runif(40, 0, 3), 4), g = factor(rep_len(c("a", "b", "c"), 40)), e = round(runif(40, 1, 2), 2))
d$y <- round(sin(2 * d$x) + rnorm(40, sd = 0.3), 4)
d$k <- rpois(40, d$e * d$x)
d$yes <- rbinom(40, 1, plogis(d$x - 1.5))
loo <- function(fit, ...) cv.glm(d, fit, ...)$delta[1]

save_answers(list(
  x = x, rows = rows - 1, table = I(tail(printed(plain), 3)),
  intervals = list(normal = ci$normal[2:3], basic = ci$basic[4:5], t = ci$student[4:5], percentile = ci$percent[4:5],
                   bca = ci$bca[4:5]),
  data = frame(d),
  loo = list(
    `y ~ poly(x, 3) + g` = loo(glm(y ~ poly(x, 3) + g, data = d)),
    `y ~ ns(x, df = 4)` = loo(glm(y ~ ns(x, df = 4), data = d)),
    `y ~ 0 + scale(x)` = loo(glm(y ~ 0 + scale(x), data = d))),
  poisson = loo(glm(k ~ x + offset(log(e)), poisson, d)),
  misclassified = loo(glm(yes ~ x, binomial, d), function(y, p) mean(abs(y - p) > 0.5))
), "resample")
