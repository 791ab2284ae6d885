import csv

from support import command


def study(*arguments, **options):
    done = command("study", *arguments, "--quiet", **options)
    assert done.returncode == 0, done.stderr
    return done


def refusal(*arguments, **options):
    done = command("study", *arguments, **options)
    assert done.returncode == 2, done.stderr
    assert done.stderr.count("error:") == 1
    assert "Traceback" not in done.stderr
    return done.stderr


def read_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def without_times(rows):
    return [{k: v for k, v in row.items() if not k.startswith("seconds")} for row in rows]
