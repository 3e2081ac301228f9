"""Observation and writing files."""
