# Times lme4 or CHOLMOD on one workload: Rscript peers.R PEER WORKLOAD DATA_FOLDER FORMULA
suppressMessages(library(lme4))
args <- commandArgs(TRUE)
path <- function(name) file.path(args[3], name)
seconds <- function(expression) { start <- Sys.time(); force(expression); as.numeric(Sys.time() - start, units = "secs") }
control <- lmerControl(calc.derivs = FALSE, check.conv.singular = "ignore")
version <- paste("lme4", packageVersion("lme4"))

if (args[1] == "cholmod") {
  # One factorisation, ordering included, of the animal workload's equations at the simulated variances.
  p <- read.csv(path("animal_pedigree.csv")); d <- read.csv(path("animal.csv")); n <- nrow(p); known <- p$sire > 0
  contrast <- Diagonal(n) - sparseMatrix(rep(p$animal[known], 2), c(p$sire[known], p$dam[known]), x = 0.5, dims = c(n, n))
  Q <- crossprod(contrast, Diagonal(x = ifelse(known, 2, 1)) %*% contrast)
  H <- t(fac2sparse(factor(d$herd))); Z <- cbind(H, sparseMatrix(seq_len(nrow(d)), d$animal, x = 1, dims = c(nrow(d), n)))
  fresh <- function() forceSymmetric(crossprod(Z) + bdiag(Diagonal(ncol(H), 6), 2 * Q))
  times <- replicate(3, { C <- fresh(); seconds(Cholesky(C, super = TRUE)) })
  cat(sprintf('{"seconds": %f, "version": "CHOLMOD in Matrix %s"}\n', median(times), packageVersion("Matrix")))
} else if (args[2] == "many") {
  d <- read.csv(path("many_design.csv")); Y <- as.matrix(read.csv(path("many_y.csv"), header = FALSE)); d$y <- Y[, 1]
  fit <- lmer(as.formula(paste("y", args[4])), d, control = control)
  time <- seconds(for (j in 1:200) refit(fit, Y[, j], control = control))
  logliks <- sapply(1:200, function(j) { d$y <- Y[, j]; as.numeric(logLik(lmer(formula(fit), d, control = control))) })
  cat(sprintf('{"seconds": %f, "version": "%s", "logliks": [%s]}\n', time / 200 * ncol(Y), version, paste(sprintf("%.8f", logliks), collapse = ",")))
} else {
  d <- read.csv(path(paste0(args[2], ".csv")), stringsAsFactors = TRUE)
  one <- function() seconds({ fit <<- lmer(as.formula(args[4]), d, control = control); vcov(fit) })
  time <- one()
  cat(sprintf('{"seconds": %f, "version": "%s", "deviance": %.6f}\n', time, version, REMLcrit(fit)))
}
