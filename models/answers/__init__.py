"""Draws to labelled tables, pages and plots."""
