"""Relationships between levels: pedigrees, kernels and genotypes."""
