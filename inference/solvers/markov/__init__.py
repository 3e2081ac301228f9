"""Linear algebra on a step seen as a Markov chain: passage times and the long run."""
