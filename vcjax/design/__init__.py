"""From a formula and a table to arrays. Runs on the host and does not import JAX."""
