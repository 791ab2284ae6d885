"""Sieve bases: products of atoms of features."""
