"""The laws that a variable can follow."""
