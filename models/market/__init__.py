"""Demand and supply in a differentiated market."""
