"""The ways to solve a network. Each folder but `markov`, which they share, holds one; `base` has their interface."""
