"""Reports for people who read no Python: each one HTML file that works offline and prints."""
