"""Short suites at both ends of what pyproject.toml allows."""

import re
import shutil
import tomllib

import pytest
from packaging_support import ROOT, run

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
NEWEST = [line.rpartition(" ")[2] for line in PROJECT["classifiers"] if "Python :: 3." in line][-1]
EXTRAS = "mpich", "formats", "sklearn", "plot"
ON_THE_NEWEST = "tests/parallel/test_faults.py", "tests/parallel/test_communicator.py"
ON_THE_LOWEST = (
    "tests/released",
    "tests/kernels",
    "tests/parallel/test_communicator.py",
    "tests/test_docstrings.py",
)


@pytest.fixture
def newest_python(tmp_path):
    """The one on the PATH, or else conda-forge's."""
    if found := shutil.which(f"python{NEWEST}"):
        return found
    assert shutil.which("micromamba"), f"this needs python{NEWEST} or micromamba on the PATH"
    prefix = tmp_path / "python"
    run("micromamba", "create", "--yes", "-p", prefix, "-c", "conda-forge", f"python={NEWEST}")
    return prefix / "bin/python"


def test_the_faults_on_the_newest_python(install, newest_python):
    scripts = install(f"{ROOT}[mpich]", "pytest", python=newest_python)
    run(scripts / "pytest", "-q", *ON_THE_NEWEST, cwd=ROOT)


def test_the_lowest_declared_versions(install):
    optional = PROJECT["optional-dependencies"]
    declared = [*PROJECT["dependencies"], *(need for extra in EXTRAS for need in optional[extra])]
    floors = ["==".join(re.match(r"(.+)>=([\d.]+)", need).groups()) for need in declared]
    scripts = install(ROOT, *floors, "pytest", "pandas")
    run(scripts / "pytest", "-q", *ON_THE_LOWEST, cwd=ROOT)
