"""Mode search and Markov chains, for any log density."""
