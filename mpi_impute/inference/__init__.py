"""From per-row scores to errors, intervals and diagnostics."""
