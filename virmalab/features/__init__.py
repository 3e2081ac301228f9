"""From raw vibration to a table of features."""
