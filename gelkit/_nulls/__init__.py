"""Distributions of functionals of the limit processes."""
