"""When the errors of a fit enter its predictions, and through how many draws."""

DRAWS = 8
NEGLIGIBLE_SHARE = 0.04
"""Of the variance of a life. It widens an interval by 2%."""
