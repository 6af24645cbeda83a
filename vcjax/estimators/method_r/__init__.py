"""Method R (Reverter et al. 1994)."""
