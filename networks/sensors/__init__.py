"""What all sensor models share: their histories, their interface and the choice of their settings."""
