"""The quick tier, `pytest --quick`, which `make check` runs.

It is chosen by rule, so a new test joins it without being marked. It takes the first case of each
test function, and skips a test at the moment that it starts another Python process, which costs
seconds. Whole files are excepted below.
"""

import subprocess
import sys

import pytest

# These keep their processes, so that the tier does start the command and real MPI.
MAY_START_PYTHON = {"test_doctor.py"}
# These spend tens of seconds on simulations, or on training the general learners.
LEFT_OUT = {"test_bias_test.py", "test_learner.py"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run the quick tier only")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("quick"):
        return
    first_cases = {}
    for item in items:
        if item.path.name not in LEFT_OUT:
            first_cases.setdefault(item.nodeid.partition("[")[0], item)
    kept = set(first_cases.values())
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = first_cases.values()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Wrap a test together with its fixtures, since these start processes too."""
    start = subprocess.Popen.__init__

    def start_unless_python(process, args, *others, **keywords):
        if sys.executable in str(args):
            pytest.skip("it starts a Python process, which the quick tier does not")
        start(process, args, *others, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        if item.config.getoption("quick") and item.path.name not in MAY_START_PYTHON:
            patch.setattr(subprocess.Popen, "__init__", start_unless_python)
        return (yield)
