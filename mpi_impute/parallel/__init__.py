"""The only code that touches MPI and threads."""
