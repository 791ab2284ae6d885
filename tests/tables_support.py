"""A `Table` of arrays, without a fit."""

from mpi_impute.encoding.table import Table
from mpi_impute.io.columns import ReadOptions
from mpi_impute.io.dataset import open_arrays
from mpi_impute.options import Options
from mpi_impute.parallel.communicator import Communicator
from mpi_impute.parallel.shards import Shards
from mpi_impute.table.roles import assign_roles


def catalog_of(columns):
    return open_arrays(columns, {}, Communicator(), ReadOptions())


def table_of(columns, y, basis=None, **roles):
    dataset = catalog_of({**columns, "y": y})
    shards, mine = Shards(len(y), 1), range(len(y))
    roles = assign_roles(dataset, "y", **roles)
    return Table(dataset, roles, shards, mine, Communicator(), Options(basis=basis))


def names(table):
    return [covariate.name for covariate in table.inputs]


def said(holder, code):
    """The messages with this code, of a table or a result."""
    notices = holder.notices if isinstance(holder, Table) else holder.warnings
    return [notice.message for notice in notices if notice.code == code]
