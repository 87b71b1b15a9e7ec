"""Runs the benchmarks, each in its own process, writes their rows to docs/benchmarks/, and draws the charts."""

import argparse
import csv
import datetime
import re
import subprocess
import sys
import time
from pathlib import Path

import charts
from table import DATA, SKIPPED

FOLDER = Path(__file__).parent
MISSING_MODULE = re.compile(r"^ModuleNotFoundError: No module named '(\w+)'$", re.M)


def scripts(folder: Path) -> dict[str, Path]:
    """A benchmark is any script that ends by calling `main(rows)`."""
    paths = sorted(folder.glob("*.py"))
    return {path.stem: path for path in paths if re.search(r"^ +main\(rows\)$", path.read_text("utf-8"), re.M)}


def measure(script: Path, data: Path | None) -> str:
    """Run a script, and return "done", "skipped" or "failed". With no file for its `data`, it takes small sizes."""
    command = [sys.executable, script, *(["--csv", data] if data else ["--quick"])]
    done = subprocess.run(command, stderr=subprocess.PIPE, text=True)
    if done.returncode in (0, SKIPPED):
        return "skipped" if done.returncode else "done"
    if (missing := MISSING_MODULE.search(done.stderr)) and missing[1] != "gridsolve":
        print(f"Skipped: {missing[1]} is not installed.")
        return "skipped"
    print(done.stderr, file=sys.stderr)
    return "failed"


def current_commit() -> str:
    described = subprocess.run(["git", "rev-parse", "--short", "HEAD"], cwd=FOLDER, capture_output=True, text=True)
    return described.stdout.strip() or "unknown"


def record(runs: Path, name: str, commit: str) -> None:
    """Note when a script was measured, in the one file that says so for all of them."""
    earlier = list(csv.reader(runs.read_text().splitlines()[1:])) if runs.exists() else []
    lines = [line for line in earlier if line[0] != name and runs.with_name(f"{line[0]}.csv").exists()]
    lines.append([name, commit, datetime.date.today().isoformat()])
    runs.write_text("".join(f"{','.join(line)}\n" for line in [["script", "commit", "date"], *sorted(lines)]))


def run(chosen: dict[str, Path], folder: Path | None) -> dict[str, str]:
    """Each script's outcome. One that is skipped or fails keeps the data and the charts that it has in `folder`."""
    outcomes, commit = {}, current_commit()
    for name, script in chosen.items():
        print(f"\n{name}", flush=True)
        began = time.monotonic()
        outcomes[name] = measure(script, folder and folder / f"{name}.csv")
        print(f"{name}: {outcomes[name]} after {time.monotonic() - began:.0f} s", flush=True)
        if folder and outcomes[name] == "done":
            record(folder / "runs.csv", name, commit)
            charts.draw(folder / f"{name}.csv")
    return outcomes


def main() -> int:
    known = scripts(FOLDER)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all: {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="small sizes; the rows are printed, and not kept")
    parser.add_argument("--charts", action="store_true", help="measure nothing, and draw the charts from the data")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"there is no benchmark {unknown.pop()}")
    chosen = {name: known[name] for name in arguments.names or known}
    if arguments.charts:
        for data in filter(Path.exists, (DATA / f"{name}.csv" for name in chosen)):
            charts.draw(data)
        return 0
    outcomes = run(chosen, None if arguments.quick else DATA)
    for outcome in ("skipped", "failed"):
        if names := [name for name in outcomes if outcomes[name] == outcome]:
            print(f"\n{outcome.capitalize()}, with their data left as they were: {', '.join(names)}", file=sys.stderr)
    return int("failed" in outcomes.values())


if __name__ == "__main__":
    sys.exit(main())
