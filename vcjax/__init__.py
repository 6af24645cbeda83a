"""Variance components in linear mixed models, on JAX."""
