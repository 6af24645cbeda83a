# Writes the files of this folder that test_statistics_files.py reads: Rscript make.R, in a UTF-8 locale.
trial <- data.frame(
  y = c(1.5, NA, -3.25, 4),
  plot = 1:4,
  dose = factor(c("low", "high", NA, "mid"), c("low", "mid", "high")),
  site = c("Søby", NA, "Ås", "007"),
  day = as.Date(c("2024-01-05", NA, "2024-03-01", "1959-12-31"))
)
saveRDS(trial, "trial.rds")
saveRDS(trial, "ascii.rds", ascii = TRUE, compress = FALSE, version = 2)
helper <- function(x) x + 1
save(helper, trial, file = "one.RData", compress = "xz")
herd <- data.frame(animal = c(3, 4), sire = c(1, 1), dam = c(2, 3))
save(trial, herd, file = "two.RData", compress = "bzip2")
haven::write_sav(trial, "trial.sav")
haven::write_dta(trial, "trial.dta")
haven::write_xpt(trial[-3], "trial.xpt")
haven::write_sas(trial[-3], "trial.sas7bdat")

survey <- tibble::tibble(
  sex = haven::labelled_spss(c(2, 1, 9, 2), c(male = 1, female = 2, refused = 9), na_values = 9),
  score = haven::labelled_spss(c(1, 98, 3, 5), c(bad = 1, good = 5), na_range = c(90, 99)),
  town = haven::labelled(c(1, 2, 3, 1), c(Newport = 1, Newport = 2, Bath = 3)),
  wait = hms::hms(hours = c(1, 36, NA, 0))
)
saveRDS(survey, "survey.rds")
haven::write_sav(survey, "survey.sav")

kinds <- data.frame(
  grade = ordered(c("b", "a"), c("b", "a")),
  region = c("NA", NA),
  ok = c(TRUE, NA),
  at = as.POSIXct(c("2024-01-05 00:30", "2024-07-01 00:00"), tz = "Europe/Oslo"),
  row.names = c("first", "second")
)
kinds$z <- matrix(c(0.5, 1.5))
kinds$pair <- matrix(1:4, 2)
kinds$notes <- list(1, "a")
kinds$tag <- structure(readBin(as.raw(c(1, 0, 0, 0, 0, 0, 32, 0, rep(0, 7), 128)), "double", 2), class = "integer64")
saveRDS(kinds, "kinds.rds")

saveRDS(matrix(c(0.5, 2, 1, 0.5), 2, dimnames = list(c("007", "b"), c("b", "007"))), "kernel.rds")
