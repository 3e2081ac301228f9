"""Expectation-maximisation for any network."""
