"""The Bayesian estimators: the sampled posterior, and Gharraf's closed forms."""
