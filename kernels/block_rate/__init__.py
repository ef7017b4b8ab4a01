"""Kernels for demand under increasing block rates."""
