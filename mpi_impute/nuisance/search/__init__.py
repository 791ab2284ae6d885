"""The forward search for a basis that serves both nuisance functions."""
