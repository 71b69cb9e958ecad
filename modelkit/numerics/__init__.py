"""Arithmetic on arrays, with no knowledge of formulas or frames."""
