"""Benchmarks of bias and coverage. Each prints Markdown tables of its own."""
