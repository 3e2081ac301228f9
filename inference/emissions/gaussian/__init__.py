"""The Gaussian as a family of emissions: vectors, gaps in any component, and continuous parents."""
