"""Maximises the likelihood on the variance scale, by steps that respect the parameter space."""
