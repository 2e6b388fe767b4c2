"""Results with their labels, tables, frames and plots."""
