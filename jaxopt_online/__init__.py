"""Sparse, regularised models in JAX."""
