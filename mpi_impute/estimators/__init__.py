"""The paper's algorithms, KDI, SDI and DWCV, and their solvers."""
