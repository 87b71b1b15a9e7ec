"""The commands that read a solved run."""

import json
from argparse import Namespace
from pathlib import Path

import pyarrow.compute

from gridsolve.cli.assignments import assignments
from gridsolve.cli.console import Output, tell
from gridsolve.formats.tables import check_target, write_output, write_table
from gridsolve.formats.text import counted
from gridsolve.master.run_directory import RunDirectory
from gridsolve.solution.evaluation import Evaluation
from gridsolve.solution.stored import load


def evaluate(options: Namespace, output: Output) -> None:
    evaluation = Evaluation(load(options.run, options.model)._solved, tell)
    for number, table in enumerate(evaluation.of_file(options.points)):
        output.table(table, header=number == 0)
    for warning in evaluation.warnings:
        tell(f"Warning: {warning}")


def check(options: Namespace, output: Output) -> None:
    start = assignments(options.start, "--start")
    found = load(options.run, options.model).check(points=options.points, seed=options.seed, start=start)
    output.text(json.dumps(found, indent=2) if options.json else found)


def simulate(options: Namespace, output: Output) -> None:
    target = options.out and check_target(options.out, (".csv", ".parquet"))
    solution, start = load(options.run, options.model), assignments(options.start, "--start")
    table = solution.simulate(options.periods, paths=options.paths, seed=options.seed, start=start)
    if options.periods and len(table) < options.periods * options.paths:
        tell(f"The paths end at the horizon, after {counted(len(table) // options.paths, 'period')}.")
    if outside := pyarrow.compute.sum(table["outside_box"]).as_py():
        tell(f"Warning: {outside / len(table):.2%} of the periods are outside the box. See the column outside_box.")
    if target:
        write_table(table, target)
        tell(f"Wrote {counted(len(table), 'row')} to {options.out}.")
    else:
        output.table(table)


def report(options: Namespace, output: Output) -> None:
    run, target = RunDirectory.open(options.run), options.out or Path(options.run, "report.html")
    if run.model.meta["kind"] == "calibration":
        from gridsolve.calibration.pictures import page

        write_output(target := check_target(target, (".html", ".htm")), page(run).encode())
    else:
        target = load(options.run, options.model).report(target)
    tell(f"Wrote {target}. Open it in a browser.")
