"""What every family shares: tables, priors, samplers and the `Model` base class."""
