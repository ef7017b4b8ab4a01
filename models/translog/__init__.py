"""Translog demand with many zero purchases."""
