"""A setting of a study as a network with the three VirMaLab modules (Foulliaron et al. 2017, section 2.6)."""
