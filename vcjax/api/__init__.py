"""The entry points for a table and a formula: `fit`, `fit_many`, `compare`, and the `Fit` that they return."""
