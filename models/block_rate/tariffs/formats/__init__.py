"""The formats of rate files: OWRS for water, and the Utility Rate Database for electricity."""
