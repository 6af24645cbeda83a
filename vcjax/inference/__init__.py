"""Tests, intervals and derived quantities, from a model and its estimates."""
