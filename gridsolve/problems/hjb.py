"""An HJB problem. Its graphs read the blocks x and z (the continuous and Markov states), u, dv and d2v."""

from dataclasses import replace

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.errors import InputError
from gridsolve.formats.record import Record
from gridsolve.modelling.hjb import DEEPEST_LEVEL
from gridsolve.problems.problem import Problem
from gridsolve.problems.settings import Options
from gridsolve.symbolic.graph import Functions

_FIRST_THRESHOLD = 0.01
"""Where `max_points` alone asks for an adaptive grid."""


class HJBProblem(Problem):
    kind = "hjb"
    own_settings = ("max_points",)

    def __init__(self, record: Record, functions: Functions | None = None, options: Options | None = None) -> None:
        super().__init__(record, functions, options)
        if self.options.solver != "newton":
            raise InputError(
                f"The solver `{self.options.solver}` is for node problems, and an HJB model has none: its controls "
                "come from `policy`. Leave it out."
            )
        stored, grid = record.meta["settings"], self.settings.grid
        self.weights: Floats = np.array(record.meta["weights"])
        """Of the value's surpluses and of each control's, in refinement."""
        self.combine: str = stored["combine"]
        self.split: bool = stored["split"]
        self.time_step: float = stored["time_step"]
        deepest = grid.max_level or (DEEPEST_LEVEL if grid.max_points else min(grid.finest_level, DEEPEST_LEVEL))
        threshold = grid.threshold or (_FIRST_THRESHOLD if grid.max_points else None)
        self.settings = replace(self.settings, grid=replace(grid, threshold=threshold, max_level=deepest))

    @property
    def sizes(self) -> dict[str, int]:
        return super().sizes | {"dv": self.dimensions, "d2v": self.dimensions}
