"""The samplers, their coordinates and their starting values."""
