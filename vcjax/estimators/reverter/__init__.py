"""The parts of Method R (Reverter et al. 1994): its sub-samples, and the procedures that solve one of them."""
