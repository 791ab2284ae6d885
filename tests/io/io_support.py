"""The clean table that every other form is held to, and a plain view of what was read."""

import csv
import datetime
import io

import numpy as np
import pandas as pd
import pytest

from mpi_impute import InputError
from mpi_impute.io.columns import Labels, ReadOptions
from mpi_impute.io.dataset import open_arrays, open_files
from mpi_impute.parallel.communicator import Communicator

N = 60
EPOCH = datetime.date(1970, 1, 1)
CLEAN = {
    "age": [20 + (7 * row) % 45 for row in range(N)],
    "income": [None if row % 13 == 5 else (row * 7919) % 40_000 / 4 - 1500.25 for row in range(N)],
    "region": [None if row == 8 else ("north", "São Paulo", "south")[row % 3] for row in range(N)],
    "seen": [None if row == 4 else 19_000 + 11 * row for row in range(N)],
    "y": [None if row % 4 == 1 else (row * row) % 37 / 8 for row in range(N)],
}


def only(*names):
    return {name: CLEAN[name] for name in names}


def floats(name):
    return np.array(CLEAN[name], dtype=float)


def clean_frame():
    return pd.DataFrame(CLEAN).assign(seen=pd.to_datetime(floats("seen"), unit="D"))


def csv_text(delimiter=",", number=str, date=str, missing="", **style):
    """The clean table as text, with its values spelt by the given functions."""
    spell = {"region": str, "seen": lambda day: date(EPOCH + datetime.timedelta(day))}
    columns = [
        [missing if value is None else spell.get(name, number)(value) for value in values]
        for name, values in CLEAN.items()
    ]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n", **style)
    writer.writerows([CLEAN, *zip(*columns, strict=True)])
    return text.getvalue()


def plain(column):
    if isinstance(column, Labels):
        return [None if code < 0 else column.levels[code] for code in column.codes]
    assert column.dtype in (np.float64, np.int64)
    return [None if value != value else value for value in column.tolist()]


def contents(dataset, columns=None, step=23):
    """The columns as lists with None for missing, read in ranges that straddle files and chunks."""
    table = {name: [] for name in columns or dataset.kinds}
    for start in range(0, dataset.n_rows, step):
        chunk = dataset.read(list(table), start, min(start + step, dataset.n_rows))
        for name, values in table.items():
            values += plain(chunk[name])
    return table


def opened(*inputs, **options):
    return open_files(inputs, Communicator(), ReadOptions(**options))


def read(*inputs, columns=None, step=23, **options):
    with opened(*inputs, **options) as dataset:
        return contents(dataset, columns, step)


def read_arrays(X, extras=None, **options):
    with open_arrays(X, extras or {}, Communicator(), ReadOptions(**options)) as dataset:
        return contents(dataset)


def refusal(*inputs, **options):
    with pytest.raises(InputError) as caught:
        read(*inputs, **options)
    message = str(caught.value)
    assert not message.endswith("."), "an error is one line, in the form 'place: cause; remedy'"
    return message


def regression_mean(table, response="y"):
    """The estimate of `--basis linear`, the plain way: least squares on the observed rows."""
    terms = [np.ones(len(table[response]))]
    for name in table.keys() - {response}:
        if any(isinstance(value, str) for value in table[name]):
            terms += [[value == level for value in table[name]] for level in set(table[name])]
        else:
            x = np.array(table[name], dtype=float)
            terms += [np.nan_to_num(x - np.nanmean(x)) / np.nanstd(x), np.isnan(x)]
    design, y = np.array(terms, dtype=float).T, np.array(table[response], dtype=float)
    seen = ~np.isnan(y)
    return (design @ np.linalg.lstsq(design[seen], y[seen])[0]).mean()


def saved(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
