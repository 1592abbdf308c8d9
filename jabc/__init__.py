"""Approximate Bayesian computation in JAX."""
