"""Covariates that speed or slow wear, for any model: their columns, their shrinkage, and their effects in words."""
