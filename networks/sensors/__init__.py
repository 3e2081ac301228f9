"""What all models of sensor readings share: their data, their interface and the choice of their settings."""
