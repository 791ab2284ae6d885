"""The experiments of Wang, Su and Wang, with their tables and figures.

A *study* is one report, made from one or more *experiments*. An experiment is repeated over
*replicates*, each with its own seed. A *cell* is one entry of a table: a design, a dimension, a
method, a number of shards and a constant c. SGM, the paper's single-machine baseline, is the
classical estimator on the first shard alone. DCV is DWCV with equal weights.

`catalogue` names the studies, `simulations` and `timed` define their experiments, `runner` spreads
the replicates over the ranks, and `reports` writes the tables and figures.
"""
