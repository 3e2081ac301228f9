"""Compiles a query on a network into a chain of sparse matrices over reachable rows."""
