"""Latent Gaussian models whose blocks are all effects of groups: η = Xβ + Zb + offset, with b ~ N(0, Ψ) in each group.

A block's precision is Ψ⁻¹, which is infinite where a variance is 0 or a correlation is ±1. To reach that boundary,
these modules write b = Λu with Ψ = ΛΛ' and u standard normal, as Bates and others do (2015, J. Stat. Software 67).

- `effects`: Z, and the passes over the rows. `elimination`: the Cholesky factor of Λ'Z'WZΛ + I.
- `linear`: the likelihood of a normal response. `generalised`: Laplace's approximation and quadrature for the others.
- `search`: their maximum. `small_sample`: Satterthwaite, and Kenward and Roger. `profiles`: likelihood intervals.
"""
