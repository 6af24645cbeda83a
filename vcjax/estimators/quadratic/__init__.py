"""What the ANOVA, minimum-norm and Corbeil–Searle estimators share."""
