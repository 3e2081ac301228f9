"""Reads evidence, and turns it into weights for the kernels."""
