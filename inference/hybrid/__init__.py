"""Networks with hidden continuous variables, solved as switching linear systems."""
