"""Smooth and random terms: from `s(x)` or `(1 | g)` to a basis and its penalty.

A new basis is one subclass of `basis.Spline` or `basis.Lattice`, listed in `catalogue.BASES`. `term` adds centring and
`by` to them all.
"""
