"""Translog demand with corners: its density, its conditionals and its corner solver."""
