"""Learning the CPDs that inputs drive, by Newton's method within EM."""
