"""Linear-algebra primitives. Every custom derivative and batching rule of the likelihood lives here."""
