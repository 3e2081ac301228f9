"""The prognosis algorithms of Foulliaron et al. (2017), and their network."""
