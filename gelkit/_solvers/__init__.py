"""Optimisation, implicit derivatives and batching, with no econometrics."""
