"""The public functions: each checks its arguments, runs the numerics and wraps them in a report."""
