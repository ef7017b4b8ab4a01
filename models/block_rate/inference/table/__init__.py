"""The likelihood of many bills, read from a table that is worked out once for each evaluation."""
