"""What every family's samplers share."""
