"""From the user's tables and options to the program's arrays. Nothing here loads JAX."""
