# Prints lme4's REML log-likelihood for each design in the table on standard input, with null where it refuses one.
suppressMessages(library(lme4))
designs <- read.csv(file("stdin"))
loglik <- function(d) tryCatch(sprintf("%.8f", logLik(lmer(as.formula(d$formula[1]), d))), error = function(e) "null")
cat("[", paste(suppressMessages(suppressWarnings(sapply(split(designs, designs$seed), loglik))), collapse = ","), "]\n")
