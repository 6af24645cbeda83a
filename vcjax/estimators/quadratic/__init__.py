"""The estimators that are quadratic in y: ANOVA, Henderson's methods, the minimum-norm family and Corbeil–Searle."""
