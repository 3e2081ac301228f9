"""Wear curves whose shape is learned from the training units."""
