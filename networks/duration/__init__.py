"""Graphical duration models, with one mode or several."""
