# The twin of small_script.py: Rscript small.R REPEATS FILE FORMULA [FILE FORMULA ...]
suppressMessages(library(lmerTest))
args <- commandArgs(TRUE)
repeats <- as.integer(args[1])
formulas <- args[seq(3, length(args), 2)]
tables <- lapply(args[seq(2, length(args), 2)], read.csv)
one <- function(formula, d) {
  start <- Sys.time()
  fit <- suppressMessages(suppressWarnings(lmer(as.formula(formula), d)))
  suppressMessages(capture.output(print(summary(fit))))
  c(as.numeric(Sys.time() - start, units = "secs"), logLik(fit))
}
again <- function(formula, d) {
  name <- all.vars(as.formula(formula))[1]
  y <- d[[name]]
  times <- if (nrow(d) > 5000) 3 else repeats
  median(replicate(times, { d[[name]] <- y + 0.05 * sd(y) * rnorm(length(y)); one(formula, d)[1] }))
}
first <- mapply(one, formulas, tables)
warm <- if (repeats) mapply(again, formulas, tables) else NULL
listed <- function(x) paste(sprintf("%.8f", x), collapse = ",")
cat(sprintf('{"first": [%s], "loglik": [%s], "warm": [%s]}\n', listed(first[1, ]), listed(first[2, ]), listed(warm)))
