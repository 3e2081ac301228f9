"""The parts of a study, each with the keys of its table in a study file."""
