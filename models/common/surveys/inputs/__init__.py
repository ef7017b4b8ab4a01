"""From a table of households to what a survey model takes. Nothing here loads JAX."""
