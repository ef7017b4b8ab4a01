"""Kuhn–Tucker demand: its density, its demand functions and its welfare."""
