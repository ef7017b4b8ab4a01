"""One folder for each family of models, and `common` for what they share."""
