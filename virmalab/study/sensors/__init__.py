"""Components that wear by a model of sensors: their lives, what is predicted along them, and replay."""
