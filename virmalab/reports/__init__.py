"""What all reports are made of. Each is one HTML file that works offline and prints, for people who read no Python."""
