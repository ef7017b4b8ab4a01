"""Random-coefficient logit demand and Bertrand supply, one market at a time."""
