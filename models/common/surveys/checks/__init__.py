"""Whether a model suits its survey."""
