"""Fast simulation of many paths of any discrete network, with common random numbers."""
