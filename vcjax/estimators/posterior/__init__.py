"""The parts of the Bayesian estimators: priors, posterior densities, the sampler and its diagnostics."""
