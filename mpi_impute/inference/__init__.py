"""From a fit to scores, estimates and intervals, with a file for each estimand."""
