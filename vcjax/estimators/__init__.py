"""The estimators. Each works on any `Model` that it applies to, and knows no engine."""
