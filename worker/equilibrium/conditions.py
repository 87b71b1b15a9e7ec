"""The equilibrium conditions at a batch of nodes, with their exact Jacobian through next period's policy.

Nothing projects that policy onto its bounds: the errors of a control and its multiplier cancel at a kink only while
both are linear in the coefficients.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsolve.approximation.fitted import Fitted, joined
from gridsolve.arrays import Floats, Integers
from gridsolve.problems.equilibrium import EquilibriumProblem
from gridsolve.worker.kernels.device import CPU, Device


@dataclass(frozen=True)
class NextPeriod:
    known: Integers
    """Discrete states, in order, among them all that can follow."""

    parts: Sequence[Fitted]
    """Their policy: one function for all of them, or one for each."""

    quadrature: int = 0

    @cached_property
    def whole(self) -> Fitted:
        return joined(self.parts)

    def policy(self, state: int) -> Fitted:
        row = int(np.searchsorted(self.known, state))
        return self.parts[row] if len(self.parts) == len(self.known) else self.whole.only([row])

    def at(self, state: int, x: Floats) -> Floats:
        """At the columns of x, as (columns, points)."""
        return self.policy(state)(x.T, 0).T


class Conditions(ABC):
    """At the points x (dimensions, n), each in its discrete state. Methods take `u` at those numbered `nodes`.

    They take and give arrays on the device, and `x` and next period's policy are copied there.
    """

    def __init__(
        self, problem: EquilibriumProblem, device: Device, t: int, x: Floats, states: Integers, later: NextPeriod
    ) -> None:
        self.problem, self.device, self.t, self.states, self.later = problem, device, t, states, later
        self.x, self.nodes = device.put(x), device.put(np.arange(len(states)))
        typical = problem.typical(lambda: later.whole.at_nodes)
        self._shared = device.put_all({"t": np.array([float(t)]), "parameters": problem.parameters, "typical": typical})

    def at(self, x: Floats, states: Integers, later: NextPeriod | None = None) -> "Conditions":
        """The same conditions at other points, on the CPU, and with any other policy for next period."""
        return type(self)(self.problem, CPU, self.t, np.ascontiguousarray(x), states, later or self.later)

    @abstractmethod
    def bounds(self) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def residuals(self, u: Floats, nodes: Integers) -> Floats: ...

    @abstractmethod
    def linearised(self, u: Floats, nodes: Integers) -> tuple[Floats, Floats]:
        """The residuals, and their Jacobians as (nodes, equations, unknowns)."""

    @abstractmethod
    def after(self, u: Floats, name: str) -> Floats:
        """What one of the model's methods of (s, u, E) gives, at all the nodes."""

    def cheaper(self) -> "Conditions | None":
        """Similar conditions, whose Jacobian costs far less."""
        return None
