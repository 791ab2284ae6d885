"""Generators of tables whose true means are known, for the benchmarks and the tests."""
