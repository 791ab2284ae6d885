"""The hot loops of mpi-impute: Numba only, arrays in and arrays out."""
