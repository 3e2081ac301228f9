"""Networks in which a countdown shapes the readings, and constant Gaussian coefficients can be integrated out."""
