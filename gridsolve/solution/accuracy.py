"""How accurate a solution's policies are: the estimate that its run made, or one made now for a run that has none."""

from dataclasses import dataclass

from gridsolve.arrays import Arrays
from gridsolve.errors import SolveError
from gridsolve.formats.record import Record
from gridsolve.master.accuracy.verdict import Verdict
from gridsolve.master.in_process import solve_in_process
from gridsolve.master.methods import method_for
from gridsolve.modelling import untraced
from gridsolve.problems.settings import Options
from gridsolve.solution.solved import Solved
from gridsolve.threads import one_thread


@dataclass(frozen=True)
class Accuracy:
    """How accurate a solution is, as `Solution.accuracy` gives it."""

    target: float
    """The relative error that was aimed at."""

    estimate: float | None
    """The estimated largest relative error of the policies. In a run of format 1 it is None, and `check` finds it."""

    met: bool | None
    """Whether the estimate is within the target."""


def accuracy_of(solved: Solved) -> Accuracy:
    target, verdict = Options(**solved.model.meta["options"]).target, solved.verdict
    if verdict is None:
        return Accuracy(target, None, None)
    return Accuracy(target, verdict.estimate, verdict.estimate <= target)


def judged(solved: Solved) -> tuple[Solved, Verdict]:
    """The same solution with an estimate of its error, which this process makes if the run did not."""
    if solved.verdict is None:
        model = Record({**solved.model.meta, "options": {}}, _users_code(solved))
        with one_thread():
            method = method_for(model)
            state = solve_in_process(method, None, method.to_be_judged(solved.state))
        solved = Solved(model, state, solved.functions)
    assert solved.verdict is not None
    return solved, solved.verdict


def _users_code(solved: Solved) -> Arrays:
    """Tasks run the code that their model carries. So that must be what the user gave, and not the run directory's."""
    if not solved.problem.untraced:
        return {}
    if not isinstance(solved.functions, untraced.Unpacked):
        raise SolveError(
            f"it needs the model's own code, because `{solved.problem.untraced[0]}` could not be traced. "
            "Give the model: gs.load(DIR, model=...), or --model FILE.py."
        )
    return solved.functions.record.arrays
