"""What a model is: its program, its priors, and the parts that a family supplies."""
