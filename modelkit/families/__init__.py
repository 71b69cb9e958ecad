"""Exponential families, their links, and the IRLS loop that fits them."""
