"""The posterior in well-scaled coordinates, and its modes. Data and samplers both need these."""
