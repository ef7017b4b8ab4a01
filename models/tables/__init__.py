"""Files and formulas to checked arrays. Nothing here loads JAX."""
