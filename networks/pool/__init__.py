"""Several sensor models as one, chosen and calibrated on held-out units."""
