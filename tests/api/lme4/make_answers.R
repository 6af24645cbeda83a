# Writes answers.json: lme4's and lmerTest's answers on the data sets that ship with vcjax. Run it in this folder.
suppressMessages(library(lmerTest))
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), check.conv.singular = "ignore")
formulas <- c(
  sleepstudy = "Reaction ~ Days + (Days | Subject)",
  dyestuff = "Yield ~ 1 + (1 | Batch)",
  dyestuff2 = "Yield ~ 1 + (1 | Batch)",
  penicillin = "diameter ~ 1 + (1 | plate) + (1 | sample)",
  pastes = "strength ~ 1 + (1 | batch) + (1 | batch:cask)"
)

json <- function(x) {
  if (is.list(x)) return(paste0("{", paste0('"', names(x), '": ', vapply(x, json, ""), collapse = ",\n"), "}"))
  if (is.character(x)) return(paste0('"', x, '"'))
  paste0("[", paste(sprintf("%.10g", x), collapse = ", "), "]")
}

answer <- function(name, reml) {
  data <- read.csv(file.path("../../../vcjax/data", paste0(name, ".csv")), stringsAsFactors = TRUE)
  fit <- lmer(as.formula(formulas[[name]]), data, REML = reml, control = control)
  components <- as.data.frame(VarCorr(fit))
  fixed <- coef(summary(fit))
  list(
    formula = formulas[[name]],
    criteria = c(logLik(fit), AIC(fit), BIC(fit)),
    components = split(components$vcov, components$grp),
    estimate = fixed[, 1], se = fixed[, 2], df = fixed[, 3], t = fixed[, 4],
    effects = lapply(ranef(fit), function(table) list(levels = paste(rownames(table), collapse = " "), values = t(table))),
    fitted = fitted(fit)
  )
}

answers <- sapply(names(formulas), function(name) list(reml = answer(name, TRUE), ml = answer(name, FALSE)), simplify = FALSE)
writeLines(json(answers), "answers.json")
