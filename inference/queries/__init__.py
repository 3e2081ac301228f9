"""One module for each kind of question that the engine answers."""
