"""Models of continuous wear."""
