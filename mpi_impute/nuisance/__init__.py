"""Estimating the outcome regression m and the inverse propensity 1/π. Start with `fit.py`."""
