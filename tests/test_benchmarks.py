"""The benchmarks' list of names, and the loop that counts coverage for all of them."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import benchmarks
from benchmarks.__main__ import DEFAULT_SETS, FOLDERS
from benchmarks.accuracy.monte_carlo import Hit, coverage


def test_every_benchmark_can_be_run_by_name():
    paths = Path(benchmarks.__file__).parent.glob("*/*.py")
    with_main = {p.stem: p.parent.name for p in paths if "\ndef main(" in p.read_text("utf-8")}
    assert with_main == FOLDERS
    for folder, lines in DEFAULT_SETS.items():
        assert {FOLDERS[line.split()[0]] for line in lines} == {folder}


def replication(seed):
    found = {"sound": Hit(seed % 20 > 0), "unlucky": Hit(seed % (5 if seed < 20 else 20) > 0)}
    return found | ({"often absent": Hit(True)} if seed % 2 else {})


def test_an_absent_interval_misses_and_only_a_miss_is_measured_again():
    with ThreadPoolExecutor(1) as pool:
        once = coverage(pool, replication, range(20))
        confirmed = coverage(pool, replication, range(20), confirm=True)
    assert [found.rates for found in once.values()] == [[0.95], [0.8], [0.5]]
    assert [found.rates for found in confirmed.values()] == [[0.95], [0.8, 0.95], [0.5, 0.5]]
    assert [found.is_met for found in confirmed.values()] == [True, True, False]
