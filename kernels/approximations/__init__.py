"""Approximations to a posterior: its modes, and the proposals that are fitted to it."""
