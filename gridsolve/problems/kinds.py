"""The problem of each kind of traced model."""

from gridsolve.formats.record import Record
from gridsolve.problems.bellman import BellmanProblem
from gridsolve.problems.equilibrium import EquilibriumProblem
from gridsolve.problems.hjb import HJBProblem
from gridsolve.problems.problem import Problem
from gridsolve.problems.settings import Options
from gridsolve.symbolic.graph import Functions

_KINDS = {kind.kind: kind for kind in (BellmanProblem, EquilibriumProblem, HJBProblem)}


def problem_of(record: Record, functions: Functions | None = None, options: Options | None = None) -> Problem:
    return _KINDS[record.meta["kind"]](record, functions, options)
