"""Judges models on units that they were not fitted to."""
