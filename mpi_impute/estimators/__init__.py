"""The estimators of Wang, Su and Wang, and their solvers.

| In the paper                               | Here                                       |
|--------------------------------------------|--------------------------------------------|
| Algorithm 1, kernel distributed imputation | `kdi.kdi`                                  |
| Algorithm 2, sieve distributed imputation  | `sdi.paper_sdi`, and by default `sdi.sdi`  |
| Algorithms 3 and 4, DWCV                   | `dwcv.dwcv_kernel`, `dwcv.dwcv_sieve`      |
| The classical estimators                   | `kdi.classical_kernel`, `sdi.paper_sieve`  |

Every rank must call each of these. The paper's machines are shards, of which a rank holds any
number, and its Λ is the Gram matrix G = Σ δ V Vᵀ.
"""
