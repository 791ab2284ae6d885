"""Rows as the input has them: chunks, views, subpopulations and shards."""
