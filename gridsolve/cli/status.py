"""The command `status`, which needs neither NumPy nor Arrow."""

import json
from argparse import Namespace

from gridsolve.cli.console import Output
from gridsolve.formats.text import accuracy_text, aligned
from gridsolve.master.display import duration
from gridsolve.master.run_directory import RunDirectory


def status(options: Namespace, output: Output) -> None:
    run = RunDirectory.open(options.run)
    found = run.status()
    if options.json:
        output.text(json.dumps(found, indent=2))
        return
    tasks, jobs, seconds, step = (found[key] for key in ("tasks", "jobs", "seconds", "step"))
    left = "" if seconds["left"] is None else f", about {duration(seconds['left'])} left"
    rows = [
        ("iterations", ", ".join(filter(None, [f"{found['iterations']:,}", found["summary"]]))),
        ("grid", f"{found['points']:,} points, {found['node_problems']:,} node problems solved"),
        ("tasks", f"{tasks['done']:,} done, {tasks['resubmitted']:,} resubmitted"),
        ("jobs", f"{jobs['submitted']:,} submitted, {jobs['failed']:,} failed, {jobs['evictions']:,} evictions"),
        ("time", f"{duration(seconds['wall'])}, with {duration(seconds['cpu'])} of the workers' CPU{left}"),
    ]
    if not found["points"]:  # as in a calibration
        del rows[1]
    if found["accuracy"]["estimate"] is not None:
        rows.insert(0, ("error", f"about {accuracy_text(found['accuracy'])}"))
    if found["state"] == "running":
        going = f"{jobs['running']:,} jobs running, {jobs['waiting']:,} waiting"
        rows.append(("this step", f"{step['done']:,} of {step['tasks']:,} tasks; {going}"))
    if found["backend"]:
        rows.append(("back end", f"{found['backend']}, {found['workers']:,} at once"))
    output.text(f"{run.name}: {found['model']}, {found['state']}\n{aligned(rows, '  ')}")
    for line in filter(None, [*found["notes"], found["message"]]):
        output.text(line)
    if found["state"] == "interrupted":
        output.text(f"Go on with `gridsolve resume {run.quoted}`.")
