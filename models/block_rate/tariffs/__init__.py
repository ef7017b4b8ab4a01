"""Tariffs: reading them, and finding the one that each bill faces."""
