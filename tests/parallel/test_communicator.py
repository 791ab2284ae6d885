"""The collectives, the agreement on errors and the Python call, on real ranks."""

import json
import os
from pathlib import Path

import communicator_checks
import pytest

import mpi_impute
from support import python, simulated


@pytest.fixture(scope="module", params=[2, 5])
def outcomes(request):
    path = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.getenv("PYTHONPATH")]))
    done = python(
        communicator_checks.__file__, ranks=request.param, env=os.environ | {"PYTHONPATH": path}
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("name", communicator_checks.CHECKS)
def test_on_all_ranks(outcomes, name):
    assert not outcomes[name], outcomes[name]


def test_what_is_no_communicator_is_refused():
    with pytest.raises(mpi_impute.InputError, match="comm must be an mpi4py communicator"):
        mpi_impute.estimate(*simulated("linear", 100)[:2], comm="world")
