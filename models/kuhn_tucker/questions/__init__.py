"""What the posterior says about demand and welfare."""
