"""One pass of the Bellman operator over all discrete states: its tasks, and their results put together."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gridsolve.approximation import value_basis
from gridsolve.approximation.chebyshev import Chebyshev
from gridsolve.approximation.value_basis import ValueBasis
from gridsolve.arrays import Floats, Integers
from gridsolve.errors import SolveError
from gridsolve.formats.record import Record
from gridsolve.formats.task import Task
from gridsolve.master.method import GPU_BATCH, Trial
from gridsolve.modelling.traced_bellman import TracedBellman

_WORK_IN_A_TASK = 4e9
"""About the count of arithmetic operations, so a few tenths of a second."""

_MOST_NODES_IN_A_TASK = 8192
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
class Sweep:
    """A task is a batch of one discrete state's nodes. Where one batch holds them all, the worker also fits.

    These are the types II and I of Cai, Judd, Thain and Wright (2014).
    """

    record: Record
    model: TracedBellman
    t: int
    later_basis: ValueBasis
    later: Floats
    """Next period's coefficients, a row for each discrete state."""

    basis: ValueBasis
    nodes: Integers | None
    """Which of the basis's nodes to solve, or None for all."""

    keep_policy: bool
    policy: Floats | None = None
    """(discrete states, policy, nodes): where to start, or what to evaluate."""

    fit: bool = True

    @cached_property
    def count(self) -> int:
        return self.basis.nodes.shape[1] if self.nodes is None else len(self.nodes)

    @property
    def problems(self) -> int:
        return self.count * len(self.later)

    @cached_property
    def work_to_evaluate(self) -> float:
        """A rough count of the operations in one node's objective."""
        model, polynomial = self.model, isinstance(self.basis, Chebyshev)
        states = 1 if model.folds_discrete_states else len(model.space(self.t).successors(len(self.later) // 2)[0])
        shocks = 1 if polynomial and model.additive_shocks else model.shocks.count
        search = 4 * self.basis.terms if polynomial else 3000 * model.space(0).dimensions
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
        return self.fit and len(self.batches) == 1 and isinstance(self.basis, Chebyshev)

    @cached_property
    def _shared(self) -> tuple[Record, ...]:
        return self.record, *(Record({}, value_basis.to_arrays(basis)) for basis in (self.later_basis, self.basis))

    def tasks(self, action: str) -> Sequence[Task]:
        return _Tasks(self, action)

    def trial(self) -> Trial:
        """Some nodes from all over the box, in the middle discrete state."""
        count = min(self.batches[0].stop, max(8, int(1e8 / self.work_to_maximise)))
        sample = replace(self, nodes=np.linspace(0, self.count - 1, count).astype(np.int64), fit=False)
        kept = (
            self.basis.terms * (self.model.horizon + 1) if self.model.horizon else self.count * self.model.policy.size
        )
        task = sample.tasks("maximise")[len(self.later) // 2 * len(sample.batches)]
        return Trial(task, self.problems * self.work_to_maximise, 8 * len(self.later) * kept)

    def whole_howard_step(self) -> Task:
        assert self.policy is not None
        work = Record({}, {"coefficients": self.later, "policy": self.policy})
        return Task("bellman.howard", work, self._shared[:2], 30 * self.problems * self.work_to_evaluate)

    def gather(self, results: Iterable[Record]) -> Gathered:
        states = len(self.later)
        values = np.empty((states, self.basis.terms if self.workers_fit else self.count))
        policy = np.empty((states, self.model.policy.size, self.count)) if self.keep_policy else None
        leaving, largest, summed = np.zeros(2 * self.model.space(0).dimensions), 0.0, 0.0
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
        notes = _leaving_notes(self.model, self.t + 1, leaving / self.problems) + [_DROPPED] * bool(dropped)
        return Gathered(values, policy, notes, largest, summed / self.problems)


class _Tasks(Sequence[Task]):
    """Made on demand. A task names only the coefficients of the states that it can reach."""

    def __init__(self, sweep: Sweep, action: str) -> None:
        self.sweep, self.action = sweep, action
        self.coefficients = [Record({}, {"coefficients": row}) for row in sweep.later]
        self.work = sweep.work_to_maximise if action == "maximise" else sweep.work_to_evaluate

    def __len__(self) -> int:
        return len(self.coefficients) * len(self.sweep.batches)

    def __getitem__(self, index: Any) -> Any:
        sweep = self.sweep
        discrete, number = divmod(range(len(self))[index], len(sweep.batches))
        batch = sweep.batches[number]
        meta = {"t": sweep.t, "discrete": discrete, "nodes": [batch.start, batch.stop]}
        arrays: dict[str, Any] = {} if sweep.nodes is None else {"nodes": sweep.nodes[batch]}
        if sweep.policy is not None:
            arrays["policy"] = sweep.policy[discrete, :, batch]
        work = Record({**meta, "fit": sweep.workers_fit, "keep_policy": sweep.keep_policy}, arrays)
        reached = map(self.coefficients.__getitem__, sweep.model.space(sweep.t).successors(discrete)[0].tolist())
        return Task(f"bellman.{self.action}", work, (*sweep._shared, *reached), (batch.stop - batch.start) * self.work)


def _leaving_notes(model: TracedBellman, t: int, shares: Floats) -> list[str]:
    """Which bound to widen, if more than one next state in a hundred falls outside the box."""
    space = model.space(t)
    if not shares.size or shares.max() < 0.01:
        return []
    above, axis = divmod(int(shares.argmax()), space.dimensions)
    side, bound = ("above its upper", space.upper[axis]) if above else ("below its lower", space.lower[axis])
    return [
        f"From {shares.max():.0%} of the nodes, next period's `{space.continuous.columns[axis]}` falls {side} bound, "
        f"{bound:g}, where the value function is continued linearly. Widen that bound if `check` shows paths there."
    ]
