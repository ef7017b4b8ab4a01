"""Block-rate demand with several bills for each household."""
