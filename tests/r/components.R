source("common.R")
suppressMessages(library(pls))

pca <- function(...) {
  f <- prcomp(...)
  list(sdev = f$sdev, loadings = unname(f$rotation), scores = unname(f$x[1:3, ]),
       summary = printed(summary(f)), deviations = head(printed(f), 3))
}
regression <- function(data, scale) {
  f <- pcr(mpg ~ ., data = data, scale = scale, validation = "LOO")
  list(slopes = unname(coef(f, 3)[, 1, 1]), fitted = unname(fitted(f)[, 1, 3]), rmsep = c(RMSEP(f, "CV")$val))
}

save_answers(list(
  scaled = pca(mtcars, scale. = TRUE), unscaled = pca(mtcars), three = pca(mtcars, scale. = TRUE, rank. = 3),
  pcr_scaled = regression(mtcars, TRUE), pcr_unscaled = regression(mtcars, FALSE), pcr_wide = regression(mtcars[1:8, ], TRUE)
), "components")
