"""Latent Gaussian models: η = Xx + offset, where each block of x has a Gaussian prior or a flat one.

- `blocks`, `precision`, `unstructured`: what a model is made of.
- `layout`, `columns`: the order of the coefficients, and the passes over the rows.
- `model`: the model, and its penalised mode at given hyperparameters.
- `laplace`, `gcv`: criteria for the hyperparameters. `search` and `em` minimise them.
- `hyperposterior`, `margins`: the posterior of the hyperparameters. `inla` integrates over it and `mcmc` samples it.
- `significance`: tests of whole terms.
"""
