"""The forward search for a basis that serves both nuisance functions.

One basis V gives the regression m̂ = Vᵀβ and the inverse propensity ŵ = Vᵀγ. The bias of the
estimate is the mean product of their errors, so the search watches two residuals: δ(y − m̂) for the
response and 1 − δŵ for the weights, where δ is 1 if y is observed. Arrays whose first axis has
length 2 hold them in that order.

A *feature* is a covariate or a function of covariates, an *atom* is a hinge, ramp or indicator of
one feature, and a *term* is a product of atoms, as in MARS (Friedman, 1991).

- `forward` is the loop, and the place to start reading.
- `main_effects` builds the `dictionary` of atoms, and `candidates` proposes terms from it.
- `sweeps` sums the candidates over a sample, and `selection` chooses among them.
- `sample_fit` holds the current fit on the root, which directs the other ranks through `workers`.
"""
