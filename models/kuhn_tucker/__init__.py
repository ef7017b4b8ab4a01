"""Kuhn–Tucker demand, also known as MDCEV (Bhat 2008)."""
