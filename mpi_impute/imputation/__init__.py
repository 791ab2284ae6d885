"""Completed tables, multiple imputations and saved models."""
