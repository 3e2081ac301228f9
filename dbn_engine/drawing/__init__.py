"""Pictures of networks and of the states of a model. A view makes a `Diagram`, and `render` draws any."""
