"""Studies: from a description of components and policies to the best policy."""
