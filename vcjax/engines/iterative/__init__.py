"""The iterative engine, for models too large to factor: conjugate gradients, and seeded probes for traces."""
