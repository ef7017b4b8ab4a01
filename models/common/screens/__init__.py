"""Screens for faults of a table that no model can mend. They need neither a fit nor JAX."""
