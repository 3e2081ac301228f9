"""The CPDs that a variable can follow."""
