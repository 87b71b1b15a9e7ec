"""One pass of the Bellman operator over all discrete states: its tasks, and their results put together."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gridsolve.approximation.grids import Grid, terms_of
from gridsolve.approximation.magnitudes import level_note, rounding_note
from gridsolve.approximation.value_function import ValueFunction
from gridsolve.arrays import Floats, Integers
from gridsolve.errors import SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.method import GPU_BATCH, Trial
from gridsolve.modelling import exits
from gridsolve.modelling.traced_bellman import TracedBellman

_WORK_IN_A_TASK = 4e9
"""About the count of arithmetic operations, so a few tenths of a second."""

_MOST_NODES_IN_A_TASK = 8192
_MANY_LEAVE = 0.01
_LEAVING = (
    "Or bound the controls to keep it in. The solution may be far off at states from which paths leave the box, "
    "and `check` follows only those from the middle or from its `start`."
)
_DROPPED = (
    "At some nodes a discrete choice is passed over, because no solver could meet its constraints. "
    "If they can be met, give a `guess` that meets them."
)


class Gathered(NamedTuple):
    values: Floats
    """(discrete states, nodes), or the coefficients if the workers have fitted them."""

    policy: Floats | None
    notes: list[str]
    largest_modulus: float
    mean_modulus: float


@dataclass(eq=False)
class BellmanStep:
    """A task is a batch of one discrete state's nodes. Where one batch holds them all, the worker also fits.

    These are the types II and I of Cai, Judd, Thain and Wright (2014).
    """

    record: Record
    model: TracedBellman
    t: int
    later: ValueFunction
    grid: Grid
    nodes: Integers | None
    """Which of the grid's nodes to solve, or None for all."""

    keep_policy: bool
    policy: Floats | None = None
    """(discrete states, policy, nodes): where to start, or what to evaluate."""

    fit: bool = True

    @cached_property
    def count(self) -> int:
        return len(self.grid) if self.nodes is None else len(self.nodes)

    @property
    def states(self) -> int:
        return len(self.later.coefficients)

    @property
    def problems(self) -> int:
        return self.count * self.states

    @cached_property
    def work_to_evaluate(self) -> float:
        """A rough count of the operations in one node's objective."""
        model, polynomial = self.model, self.later.is_polynomial
        states = 1 if model.folds_discrete_states else len(model.space(self.t).successors(self.states // 2)[0])
        shocks = 1 if polynomial and model.additive_shocks else model.shocks.count
        search = 4 * terms_of(self.grid) if polynomial else 3000 * model.space(0).dimensions
        python = 3e5 * len(self.record.meta["untraced"].keys() - {"terminal"})
        return 500 + states * shocks * (search + python + 100)

    @cached_property
    def work_to_maximise(self) -> float:
        model = self.model
        passes = 3 if model.shocks.count > 500 else 30
        ipopt = 5e7 if model.meta["options"]["solver"] == "ipopt" else 0
        return (passes * self.work_to_evaluate + ipopt) * len(model.choices) * model.settings["starts"]

    @cached_property
    def batches(self) -> list[slice]:
        fewest = GPU_BATCH if self.model.meta["options"]["device"] == "cuda" else 16
        most = self.model.settings["batch"] or np.clip(
            _WORK_IN_A_TASK / self.work_to_maximise, fewest, _MOST_NODES_IN_A_TASK
        )
        pieces = -(-self.count // int(most))
        size = -(-self.count // pieces)
        size = size if self.model.settings["batch"] else -(-size // 8) * 8  # whole vectors, on any processor
        return [slice(at, min(at + size, self.count)) for at in range(0, self.count, size)]

    @property
    def workers_fit(self) -> bool:
        return self.fit and len(self.batches) == 1 and self.later.is_polynomial

    @cached_property
    def _shared(self) -> tuple[Record, ...]:
        return self.record, *(Record({}, grid.to_arrays()) for grid in (self.later.grid, self.grid))

    def tasks(self, action: str) -> Sequence[Task]:
        return _Tasks(self, action)

    def trial(self) -> Trial:
        """Some nodes from all over the box, in the middle discrete state."""
        count = min(self.batches[0].stop, max(8, int(1e8 / self.work_to_maximise)))
        sample = replace(self, nodes=np.linspace(0, self.count - 1, count).astype(np.int64), fit=False)
        kept = (
            terms_of(self.grid) * (self.model.horizon + 1)
            if self.model.horizon
            else self.count * self.model.policy.size
        )
        task = sample.tasks("maximise")[self.states // 2 * len(sample.batches)]
        return Trial(task, self.problems * self.work_to_maximise, 8 * self.states * kept)

    def whole_howard_step(self, periods: float) -> Task:
        assert self.policy is not None
        work = Record({"periods": periods}, {"coefficients": self.later.coefficients, "policy": self.policy})
        return Task("bellman.howard", work, self._shared[:2], 30 * self.problems * self.work_to_evaluate)

    def gather(self, results: Iterable[Record]) -> Gathered:
        states, space = self.states, self.model.space(self.t + 1)
        values = np.empty((states, terms_of(self.grid) if self.workers_fit else self.count))
        policy = np.empty((states, self.model.policy.size, self.count)) if self.keep_policy else None
        leaving, largest, summed = np.zeros(2 * space.dimensions), 0.0, 0.0
        dropped = 0
        places = ((discrete, batch) for discrete in range(states) for batch in self.batches)
        for (discrete, batch), result in zip(places, results, strict=True):
            values[discrete, slice(None) if self.workers_fit else batch] = result.arrays["values"]
            if policy is not None:
                policy[discrete, :, batch] = result.arrays["policy"]
            leaving += result.meta.get("leaving", 0.0)
            dropped += result.meta.get("dropped", 0)
            moduli = result.meta.get("moduli", (0.0, 0.0))
            largest, summed = np.maximum(largest, moduli[0]), summed + moduli[1]  # which keeps a NaN
        if self.fit and not np.isfinite(values).all():
            raise SolveError("The value function overflowed. Check that the model discounts the future, or rescale it.")
        shares = leaving.reshape(2, space.dimensions) / self.problems
        advice = exits.advice(space, np.where(shares < _MANY_LEAVE, 0.0, shares), "value function")
        notes = [advice and f"{advice} {_LEAVING}", _DROPPED if dropped else ""]
        if self.fit and not self.workers_fit:
            notes += [rounding_note(values), level_note(values)]
        return Gathered(values, policy, list(filter(None, notes)), largest, summed / self.problems)

    def fitted(self, values: Floats) -> ValueFunction:
        """From the gathered values of all nodes."""
        return ValueFunction(self.grid, values) if self.workers_fit else ValueFunction.fitted(self.grid, values)


class _Tasks(Sequence[Task]):
    """Made on demand. A task names only the coefficients of the states that it can reach."""

    def __init__(self, step: BellmanStep, action: str) -> None:
        self.step, self.action = step, action
        self.coefficients = [Record({}, {"coefficients": row}) for row in step.later.coefficients]
        self.work = step.work_to_maximise if action == "maximise" else step.work_to_evaluate

    def __len__(self) -> int:
        return len(self.coefficients) * len(self.step.batches)

    def __getitem__(self, index: Any) -> Any:
        step = self.step
        discrete, number = divmod(range(len(self))[index], len(step.batches))
        batch = step.batches[number]
        meta = {"t": step.t, "discrete": discrete, "nodes": [batch.start, batch.stop]}
        arrays: dict[str, Any] = {} if step.nodes is None else {"nodes": step.nodes[batch]}
        if step.policy is not None:
            arrays["policy"] = step.policy[discrete, :, batch]
        work = Record({**meta, "fit": step.workers_fit, "keep_policy": step.keep_policy}, arrays)
        reached = map(self.coefficients.__getitem__, step.model.space(step.t).successors(discrete)[0].tolist())
        return Task(f"bellman.{self.action}", work, (*step._shared, *reached), (batch.stop - batch.start) * self.work)
