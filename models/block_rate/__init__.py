"""Demand under increasing block rates."""
