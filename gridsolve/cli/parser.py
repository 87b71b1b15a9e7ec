"""Every command and flag. This imports nothing heavy, so that `--help` answers at once."""

import argparse
import re
from collections.abc import Mapping, Sequence
from typing import NoReturn

from gridsolve import __version__
from gridsolve.errors import InputError, closest, did_you_mean

_EPILOG = """\
a first run:
  gridsolve solve brock-mirman --out runs/first
  gridsolve check runs/first
  gridsolve report runs/first

exit status: 0 done, 2 bad input, 3 not converged or failed, 130 interrupted"""

_ASSIGNING = {"--set": "setting", "--vary": "setting", "--free": "setting", "--start": "state"}
"""The flags that take NAME=VALUE, each with what it names."""

_NEAR_A_FLAG = 0.65
"""How like a flag an unknown one must be, from 0 to 1, to count as a misspelling rather than a setting."""


class Parser(argparse.ArgumentParser):
    commands: Mapping[str, "Parser"]

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = build()
    if not arguments or arguments[0] == "help":
        arguments = [*arguments[1:2], "--help"]
    if not arguments[0].startswith("-") and arguments[0] not in parser.commands:
        raise InputError(f"There is no command `{arguments[0]}`. {did_you_mean(arguments[0], parser.commands)}")
    options, unknown = parser.parse_known_args(arguments)
    if unknown:
        if (word := unknown[0]).startswith("-"):
            hint = _flag_hint(word.partition("=")[0], options.parser, parser.commands)
        else:
            hint = _word_hint(word, arguments, options)
        raise InputError(f"`{options.parser.prog}` does not take `{word}`. {hint}")
    return options


def _flags(command: Parser) -> list[str]:
    return re.findall(r"--[\w-]+", command.format_usage())


def _flag_hint(flag: str, command: Parser, commands: Mapping[str, Parser]) -> str:
    """What a flag that `command` lacks may have meant: a setting, or else one of its own flags."""
    flags, setting = _flags(command), flag[2:].replace("-", "_")
    is_near = closest(flag[2:], (known[2:] for known in flags), _NEAR_A_FLAG)
    if is_near or not flag.startswith("--") or "--set" not in flags:
        return did_you_mean(flag, flags)
    if command is commands["resume"]:
        advice = "The one setting that it can change goes as --set max_iterations=VALUE."
    elif flag in _flags(commands["solve"]):
        advice = "That is a flag of `gridsolve solve`."
    else:
        advice = f"A setting goes as --set {setting}=VALUE."
    return f"{advice} The flags are {', '.join(flags)}."


def _word_hint(word: str, arguments: Sequence[str], options: argparse.Namespace) -> str:
    """What a word that belongs to no flag may have meant."""
    latest_first = [*reversed(arguments[: arguments.index(word)]), *_flags(options.parser)]
    if "=" in word and (flag := next((flag for flag in latest_first if flag in _ASSIGNING), None)):
        return f"Each {_ASSIGNING[flag]} needs a {flag} of its own."
    if any("=" not in setting for setting in getattr(options, "set", ())):
        return "--set takes NAME=VALUE, with no space around the =."
    return "Put quotes around a name or a list with spaces in it."


def build() -> Parser:
    parser = Parser(
        prog="gridsolve",
        description="Solve large dynamic economic models on a laptop or an HTCondor pool.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gridsolve {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(function: str, summary: str, name: str = "") -> Parser:
        name = name or function.partition(":")[2]
        added = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
        )
        added.set_defaults(function=function, parser=added)
        return added

    solve = command("runs:solve", "solve a model")
    _model(solve)
    solve.add_argument("--out", metavar="DIR", help="a new or empty folder for the run (default: one under runs/)")
    _backend(solve)

    resume = command("runs:resume", "go on after a crash, Ctrl-C or an iteration cap")
    resume.add_argument("run", metavar="DIR", help="the folder of a run, a sweep or a calibration")
    resume.add_argument("file", nargs="?", metavar="run.toml", help="take the back end and [pool] from this file")
    resume.add_argument("--set", action="append", default=[], metavar="max_iterations=N", help="raise the cap")
    _budget(resume)
    _backend(resume, "the run's last")

    sweep = command("runs:sweep", "solve a model for many settings, and print one table")
    _model(sweep)
    cases = sweep.add_mutually_exclusive_group(required=True)
    cases.add_argument("--vary", action="append", metavar="NAME=V1,V2...", help="repeat it to get every combination")
    cases.add_argument("--cases", metavar="FILE.csv", help="a column for each setting, and a row for each case")
    sweep.add_argument("--out", metavar="DIR", required=True, help="a new or empty folder for the sweep")
    _backend(sweep)

    calibrate = command("runs:calibrate", "find the settings that clear markets or match moments")
    _model(calibrate, takes_start=False)
    calibrate.add_argument(
        "--free", action="append", required=True, metavar="NAME=LOWER,UPPER", help="a setting to find; repeatable"
    )
    calibrate.add_argument(
        "--residuals", metavar="FILE.py[:NAME]", help="a function of model and solution (default: MODEL's `residuals`)"
    )
    calibrate.add_argument("--starts", type=int, default=1, metavar="N", help="points to search from (default: 1)")
    calibrate.add_argument("--out", metavar="DIR", help="a new or empty folder for the run (default: one under runs/)")
    _backend(calibrate)

    status = command("status:status", "show how far a run is, also while it is going")
    status.add_argument("run", metavar="DIR", help="the folder of a run, a sweep or a calibration")
    status.add_argument("--json", action="store_true", help="print JSON")

    evaluate = command("results:evaluate", "print the value and policies at the points in a CSV file", "eval")
    _solved(evaluate)
    evaluate.add_argument("points", metavar="POINTS.csv", help="a column for each state; - reads standard input")

    check = command("results:check", "measure the errors off the grid, and whether the box is wide enough")
    _solved(check)
    check.add_argument("--points", type=int, metavar="N", help="in each sample (default: 10,000)")
    _random(check)
    check.add_argument("--json", action="store_true", help="print JSON")

    simulate = command("results:simulate", "simulate paths of the states and policies")
    _solved(simulate)
    simulate.add_argument("--periods", type=int, metavar="N", help="of each path (default: the horizon, or else 1,000)")
    simulate.add_argument("--paths", type=int, default=1, metavar="N", help="independent paths (default: 1)")
    _random(simulate)
    simulate.add_argument("--out", metavar="FILE", help="a .csv or .parquet file (default: CSV on standard output)")

    report = command("results:report", "write one self-contained page of plots")
    _solved(report)
    report.add_argument("--out", metavar="FILE.html", help="default: DIR/report.html")

    dag = command("runs:dag", "write a DAG with which HTCondor solves a model, with no master alive")
    _model(dag)
    dag.add_argument("--out", metavar="DIR", required=True, help="a new or empty folder for the run and its run.dag")
    dag.add_argument("--workers", type=int, metavar="N", help="the most jobs at once")

    models = command("models:models", "list the built-in models, or one model's settings and columns")
    models.add_argument("model", nargs="?", metavar="NAME", help="a built-in name, file.py, file.py:Class or run.toml")
    _settings(models)

    doctor = command("doctor:doctor", "tell whether this machine, or the pool, is ready")
    doctor.add_argument("file", nargs="?", metavar="run.toml", help="try the back end and [pool] of this file")
    doctor.add_argument("--backend", metavar="NAME", help="also send a probe job: htcondor or pilots")
    parser.commands = commands.choices
    return parser


def _settings(parser: Parser) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter or numerical setting; repeatable"
    )


def _model(parser: Parser, takes_start: bool = True) -> None:
    parser.add_argument("model", metavar="MODEL", help="a built-in name, file.py, file.py:Class or run.toml")
    _settings(parser)
    parser.add_argument(
        "--accuracy", type=float, metavar="X", help="the policies' relative error to refine toward; a miss is an error"
    )
    _budget(parser)
    parser.add_argument("--solver", metavar="newton|ipopt", help="for the problem at each node (default: newton)")
    parser.add_argument("--device", metavar="cpu|cuda", help="where workers compute (default: cpu)")
    if takes_start:
        parser.add_argument("--start-from", metavar="DIR", help="a solved run to take the first guess from")


def _budget(parser: Parser) -> None:
    parser.add_argument("--budget", type=float, metavar="X", help="multiplies the work that refinement may take")


def _backend(parser: Parser, default: str = "local") -> None:
    parser.add_argument("--backend", metavar="NAME", help=f"local, htcondor, pilots or mock (default: {default})")
    parser.add_argument("--workers", type=int, metavar="N", help="the most that work at once (local: all cores)")


def _solved(parser: Parser) -> None:
    parser.add_argument("run", metavar="DIR", help="the folder of a solved run")
    parser.add_argument("--model", metavar="FILE.py", help="the model's file, needed only if it could not be traced")


def _random(parser: Parser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the random numbers (default: 0)")
    parser.add_argument(
        "--start", action="append", default=[], metavar="NAME=VALUE", help="a state in period 0 (default: its middle)"
    )
