"""The experiments of Wang, Su and Wang, with their tables and figures."""
