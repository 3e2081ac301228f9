"""Lifetime distributions in continuous time, fitted to ages as they are recorded."""
