"""Engines compute log|V| and products with V⁻¹. They know no estimator."""
