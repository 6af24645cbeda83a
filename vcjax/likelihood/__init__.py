"""The likelihood and its derivatives, from any engine."""
