"""A finished fit: its draws, its files and its report."""
