"""The hot loops of mpi-impute: Numba only, arrays in and arrays out.

A `fill_` kernel overwrites its output array, and an `add_` kernel adds to it. Indices are often
cast to unsigned integers, which spares Numba's test for negative ones and lets a loop vectorise.
"""
