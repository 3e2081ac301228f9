"""Labelled answers, and what solvers hand over to make them."""
