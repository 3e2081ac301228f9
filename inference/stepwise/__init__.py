"""Solving step by step on the rows that hold mass now: exactly, in groups, or by simulation."""
