"""The hidden Markov family."""
