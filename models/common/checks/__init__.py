"""What the checks of every family share."""
