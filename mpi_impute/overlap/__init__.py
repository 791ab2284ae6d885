"""Positivity: where responses are almost never observed, and what is imputed there.

`check.py` finds the region of common support before the fit, from one propensity model and a scan
of the covariates. `guards.py` then limits what the fitted regression may say outside it.
"""
