"""Value iteration to a fixed point, with Howard steps.

An iteration is one maximisation at every node. Beside period 0, a state keeps its result as "nodes/policy", for a
Howard step and as the next start, under "howard/" the rounds of a Howard step that is under way, and as "fallback" the
coefficients to go back to if Howard steps go astray.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gridsolve.approximation.grids import Grid
from gridsolve.approximation.howard import HowardStep
from gridsolve.approximation.magnitudes import local_change
from gridsolve.approximation.value_function import ValueFunction
from gridsolve.arrays import part, prefixed, without
from gridsolve.errors import InputError, SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.bellman.start import BEGINNING, terminal_value
from gridsolve.master.bellman.step import BellmanStep, Gathered
from gridsolve.master.convergence import Trend
from gridsolve.master.method import Progress, Trial
from gridsolve.modelling.traced_bellman import TracedBellman

_SMALL_HOWARD = 3e8
"""The most arithmetic in a round of a Howard step for which one task does all the rounds."""

_REMEDY = "Check that the model discounts the future, keep the next state in the box, or set approximation=sparse."


def _periods(state: Record) -> float:
    """How long a Howard step holds its policy. Doubling it with each iteration is too fast for some growth models."""
    return float(1.5 ** min(state.meta["iterations"], 90))


class ValueIteration:
    """It stops when modulus / (1 - modulus) times the last change, which bounds the distance to the fixed point of a
    contraction, is within the tolerance, as a share of the largest value. A sparse grid is refined only when the
    value on it has nearly settled, and never shrinks, so it cannot flip.

    On a fitted value function, Howard steps can cycle, or lead to a spurious fixed point that lives on extrapolation.
    Early policies are the ones that do so, as they run to the edge of the box, so these are held only briefly. The
    change may rise once, as it does in exact policy iteration, but must then fall to a new least as a contraction's
    would. Otherwise the steps are undone, and each time more plain iterations follow.
    """

    def __init__(self, record: Record) -> None:
        self.record, self.model = record, TracedBellman(record)
        self.settings = self.model.settings
        self._grid: Grid | None = None  # the latest, kept for its tables

    def start(self, earlier: tuple[Record, Record] | None) -> Record:
        value = terminal_value(self.record, self.model, 0)
        if earlier is not None:
            value = ValueFunction.fitted(value.grid, self._carried_over(*earlier)(value.grid.points.T))
        meta = {
            "phase": "maximise",
            "distance": None,
            "since": 0,
            "least": None,
            "risen": False,
            "setbacks": 0,
            "pause": 0,
        }
        return Record(BEGINNING | meta, value.to_arrays(0))

    def _carried_over(self, record: Record, state: Record) -> ValueFunction:
        space, theirs = self.model.space(0), TracedBellman(record).space(0)
        if (theirs.layout, theirs.shape) != (space.layout, space.shape):
            raise InputError("The earlier run must have the same states, and as many discrete ones.")
        return ValueFunction.from_arrays(state.arrays, 0)

    def _step(self, state: Record) -> BellmanStep:
        value, maximising = ValueFunction.from_arrays(state.arrays, 0), state.meta["phase"] == "maximise"
        self._grid, policy = value.grid, state.arrays.get("nodes/policy")
        later = ValueFunction(value.grid, state.arrays.get("howard/trial", value.coefficients))
        return BellmanStep(self.record, self.model, 0, later, value.grid, None, maximising, policy, fit=maximising)

    def trial(self, state: Record) -> Trial:
        return self._step(state).trial()

    def plan(self, state: Record) -> Sequence[Task]:
        step = self._step(state)
        if state.meta["phase"] == "howard":
            return [step.whole_howard_step(_periods(state))]
        return step.tasks(state.meta["phase"])

    def absorb(self, state: Record, results: Iterable[Record]) -> Record:
        if state.meta["phase"] == "maximise":
            return self._maximised(state, results)
        if state.meta["phase"] == "howard":
            (result,) = results
            coefficients = result.arrays["coefficients"]
        else:
            step = self._step(state)
            start, values = ValueFunction(step.grid, state.arrays["0/coefficients"]), step.gather(results).values
            howard = HowardStep(**part(state.arrays, "howard/")).advanced_by(start, _periods(state), values)
            if not howard.finished:
                return replace(state, arrays={**state.arrays, **prefixed(howard._asdict(), "howard/")})
            coefficients = howard.trial
        arrays = without(state.arrays, "howard/") | {"0/coefficients": coefficients}
        return Record({**state.meta, "phase": "maximise"}, arrays)

    def _maximised(self, state: Record, results: Iterable[Record]) -> Record:
        step, meta = self._step(state), dict(state.meta)
        found, grid = step.gather(results), step.grid
        assert found.policy is not None
        value = step.fitted(found.values)
        both = ValueFunction(grid, np.stack([value.coefficients, value.coefficients - step.later.coefficients]))
        values, moves = both.at_nodes
        size, change = float(np.abs(values).max()), float(np.abs(moves).max())
        modulus, before = self._modulus(found), meta["changes"]
        meta |= {"iterations": meta["iterations"] + 1, "changes": [*before, change]}
        meta |= {"points": len(grid), "node_problems": meta["node_problems"] + step.problems}
        # With no fallback, this iterate is a plain one. `least` is the change that led to the fallback.
        gained = "fallback" not in state.arrays or change <= modulus * meta["least"]
        if not gained and meta["risen"] and not change <= modulus * before[-1]:
            meta |= {"setbacks": meta["setbacks"] + 1, "pause": 2 ** meta["setbacks"]}
            return Record(meta, ValueFunction(grid, state.arrays["fallback"]).to_arrays(0))
        if not size < 1e100:
            raise SolveError(
                " ".join([f"The value function diverges: it has reached {size:.3g}.", *found.notes, _REMEDY])
            )
        ahead = modulus / (1 - modulus)
        meta["distance"] = distance = ahead * max(change / (size or 1.0), local_change(moves, values))
        meta["notes"] = found.notes if distance < 1e-4 or meta["iterations"] % 50 == 0 else meta["notes"]

        settled = distance <= self.settings["tolerance"]
        nearly = settled or ahead * change < (self.settings["threshold"] or 0)
        if nearly and (finer := value.refined_grid(self.settings)) is not grid:
            moved = ValueFunction.fitted(finer, value(finer.points.T))
            return Record(meta | {"setbacks": 0, "pause": 0, "since": meta["iterations"]}, moved.to_arrays(0))
        arrays = value.to_arrays(0)
        if settled:
            if self.record.meta["untraced"]:
                arrays["0/policy"] = ValueFunction.fitted(grid, found.policy).coefficients
            return Record(meta | {"phase": "solved"}, arrays)
        if meta["pause"]:
            meta["pause"] -= 1
        elif self.settings["howard"]:
            arrays["fallback"] = value.coefficients if gained else state.arrays["fallback"]
            meta |= {"least": change if gained else meta["least"], "risen": not gained}
            meta["phase"] = "howard" if step.problems * step.work_to_evaluate < _SMALL_HOWARD else "evaluate"
        if meta["phase"] == "evaluate":
            arrays |= prefixed(HowardStep.begin(value.coefficients)._asdict(), "howard/")
        return Record(meta, arrays | {"nodes/policy": found.policy})

    def _modulus(self, found: Gathered) -> float:
        if self.model.modulus is not None:
            return self.model.modulus
        # The largest at any node bounds it. Where that is no contraction, the mean is an estimate.
        modulus = found.largest_modulus if found.largest_modulus < 1 else np.fmin(found.mean_modulus, 0.9999)
        # It holds for this policy alone, which may stop at every node. So the change itself must be small too.
        return max(float(modulus), 0.5)

    def progress(self, state: Record) -> Progress:
        meta = state.meta
        trend = Trend(meta["changes"][meta["since"] :])
        return Progress(
            solved=meta["phase"] == "solved",
            iterations=meta["iterations"],
            points=meta["points"],
            node_problems=meta["node_problems"],
            iterations_left=trend.iterations_left(meta["distance"], self.settings["tolerance"]),
            summary=f"{trend}, within {meta['distance']:.2g} of the limit" if trend.changes else "",
            notes=tuple(meta["notes"]),
            remedy=_REMEDY if trend.stalled else "",
        )
