"""The arrays of a model, and the map from its components θ to covariance blocks."""
