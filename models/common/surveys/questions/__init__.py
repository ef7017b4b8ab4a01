"""The questions that a fit of a survey answers."""
