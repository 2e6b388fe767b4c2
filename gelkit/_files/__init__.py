"""The steps from a file's bytes to a table of numbers with its dates. None of them imports JAX."""
