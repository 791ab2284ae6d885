"""The fitted regression at new rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpi_impute.arrays import Floats
from mpi_impute.data.catalog import open_arrays
from mpi_impute.data.columns import ReadOptions
from mpi_impute.data.encoding import Input, Number, encode
from mpi_impute.data.roles import Roles
from mpi_impute.data.values import Run
from mpi_impute.errors import InputError
from mpi_impute.methods.bases.basis import Model
from mpi_impute.parallel.team import Team

_RUN_ROWS = 32_768


def predict(model: Model, inputs: Sequence[Input], roles: Roles, X: Any) -> Floats:
    """Frames are matched by name. An array has the covariates in the order of the fit's input,
    with or without those that were left out."""
    used = list(dict.fromkeys(covariate.column for covariate in inputs))
    with open_arrays(X, {}, Team(), ReadOptions()) as catalog:
        names = dict(zip(used, used, strict=True))
        if isinstance(X, list | tuple) or (isinstance(X, np.ndarray) and X.dtype.names is None):
            layouts = [roles.offered, roles.covariates, used]
            layout = next((names for names in layouts if len(names) == len(catalog.kinds)), None)
            if layout is None:
                raise InputError(
                    f"predict needs {len(used)} columns ({', '.join(used)}), not {len(catalog.kinds)}"
                )
            names |= dict(zip(layout, catalog.kinds, strict=True))
        pieces = []
        for start in range(0, catalog.n_rows, _RUN_ROWS):
            stop = min(start + _RUN_ROWS, catalog.n_rows)
            read = catalog.read([names[name] for name in used], start, stop)
            run = Run(catalog, start, {name: read[names[name]] for name in used})
            x = encode(inputs, run, stop - start)
            for covariate, values in zip(inputs, x, strict=True):
                if isinstance(covariate, Number):
                    run.check_finite(covariate.name, values)
                    if (gaps := np.isnan(values)).any():
                        run.refuse(covariate.name, gaps, "has a gap, and the fit saw none there")
            pieces.append(model.predict(x))
    return np.concatenate(pieces)
