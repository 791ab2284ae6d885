"""Benchmarks of time, memory and traffic. Each prints rows of one Markdown table."""
