"""The path model: each sensor follows a curve that ends at the failure."""
