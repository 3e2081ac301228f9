"""Fitted models together with the layout of their data."""
