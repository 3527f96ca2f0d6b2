# Writes mgcv's rates for the cases of test_mgcv.py, and for real books in the reference format.
#
#   python -m tests.smooths.books /tmp/book.csv
#   Rscript tests/smooths/mgcv.R /tmp/book.csv tests/smooths/mgcv_simulated.json
#   Rscript tests/smooths/mgcv.R ../shared/data tests/smooths/mgcv_books.json
#
# The offset is an argument, which predict() leaves out, so it gives a rate.
suppressMessages(library(mgcv))
source_path <- commandArgs(TRUE)[1]
cr <- function(x, k, by = "") sprintf('s(%s, bs="cr", k=%d%s)', x, k, by)
case <- function(name, data, terms, family = "poisson", levels = NULL, tolerance = 0.005) {
  list(name = name, data = data, terms = terms, family = family, levels = levels,
       tolerance = tolerance)
}
three <- c("coverage", "fuel", cr("driver_age", 10), cr("power", 10), cr("bm", 8))
cases <- if (dir.exists(source_path)) list(
  case("smooth_poisson", "be_motor.csv.gz", three),
  case("smooth_with_levels", "be_motor.csv.gz", three, levels = "district", tolerance = 0.02),
  case("smooth_by_factor", "fr_game.csv.gz",
       c("sex", "occupation", cr("driver_age", 12, ", by=sex"), cr("bonus", 10))),
  case("smooth_gamma", "fr_game.csv.gz", c("sex", "occupation", cr("driver_age", 10), cr("density", 10)),
       "gamma", tolerance = 0.01),
  case("smooth_tensor", "be_motor.csv.gz", c("fuel", 'te(driver_age, power, bs="cr", k=5)'), tolerance = 0.01)
) else list(
  case("curves", "", c("sex", cr("age", 10), cr("power", 6))),
  case("by", "", c("sex", cr("age", 8, ", by=sex"))),
  case("by_alone", "", cr("age", 8, ", by=sex")),
  case("te", "", 'te(age, power, bs="cr", k=5)'),
  case("ti", "", c(cr("age", 5), cr("power", 5), 'ti(age, power, bs="cr", k=5)')),
  case("levels", "", cr("age", 10), levels = c("make", "zone")),
  case("gamma", "", c(cr("age", 6), cr("power", 6)), "gamma"),
  case("binomial", "", cr("age", 10), "binomial"),
  case("gaussian", "", cr("age", 10), "gaussian", levels = "make")
)

quoted <- function(text) if (is.null(text)) "null" else encodeString(text, quote = '"')
written <- sapply(cases, function(case) {
  book <- read.csv(if (case$data == "") source_path else file.path(source_path, case$data), stringsAsFactors = TRUE)
  query <- if (case$family == "gamma") "claims > 0"
  if (!is.null(query)) book <- book[book$claims > 0, ]
  for (name in case$levels) book[[name]] <- factor(book[[name]])
  right <- paste(c(case$terms, sprintf('s(%s, bs="re")', case$levels)), collapse = " + ")
  left <- c(poisson = "claims", gamma = "amount", binomial = "claimed", gaussian = "score")[[case$family]]
  formula <- as.formula(paste(if (case$family == "gamma") "I(amount / claims)" else left, "~", right))
  fit <- switch(case$family,
    poisson = bam(formula, poisson, book, offset = log(exposure)),
    gamma = bam(formula, Gamma("log"), book, weights = claims),
    binomial = bam(formula, binomial, book),
    gaussian = bam(formula, gaussian, book))
  rows <- round(seq(0, nrow(book) - 1, length = 30))
  rates <- predict(fit, book[rows + 1, ], type = "response")
  exposure <- list(poisson = "exposure", gamma = "claims")[[case$family]]
  ours <- paste(left, "~", paste(c(case$terms, sprintf("(1 | %s)", case$levels)), collapse = " + "))
  sprintf(paste0(' {"name": %s, "data": %s, "query": %s, "formula": %s,\n  "args": {"family": %s, "exposure": %s},',
                 ' "source": "mgcv %s bam, fREML", "tolerance": %g,\n  "rows": [%s],\n',
                 '  "expected": {"edf": %.4f, "rates": [%s]}}'),
          quoted(case$name), quoted(case$data), quoted(query), quoted(ours), quoted(case$family), quoted(exposure),
          packageVersion("mgcv"), case$tolerance, paste(sprintf("%d", rows), collapse = ", "), sum(fit$edf),
          paste(sprintf("%.7g", rates), collapse = ", "))
})
writeLines(c("[", paste(written, collapse = ",\n"), "]"), commandArgs(TRUE)[2])
