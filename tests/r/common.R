# Shared by the scripts in this folder. Each writes R's answers to the JSON file of its own name:
#   cd tests/r && LANG=C.UTF-8 Rscript lm.R
# The stored answers come from R 4.2.

# A data frame, with its factors' levels, for support.frame().
frame <- function(d) lapply(d, function(x) {
  if (is.factor(x)) list(values = I(as.character(x)), levels = I(levels(x)), ordered = is.ordered(x))
  else list(values = I(as.vector(x)))
})

# The lines that R prints, for support.assert_prints().
printed <- function(x) I(capture.output(print(x)))

# One line for each entry keeps the files small and their changes readable. NA becomes null.
save_answers <- function(answers, name) {
  json <- sapply(answers, jsonlite::toJSON, digits = NA, auto_unbox = TRUE, na = "null", null = "null")
  keys <- sapply(names(answers), jsonlite::toJSON, auto_unbox = TRUE)
  writeLines(c("{", paste0(keys, ":", json, collapse = ",\n"), "}"), paste0(name, ".json"))
}
