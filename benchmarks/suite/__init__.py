"""Fixed posteriors with known answers, on which to score samplers.

This folder installs as `demandzoo.benchmarks`. The races beside it run only from a clone.
"""
