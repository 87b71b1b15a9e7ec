"""The picture of where in the box a solution's policies are least accurate."""

import numpy as np
from matplotlib.axes import Axes

from gridsolve.arrays import Floats
from gridsolve.errors import InputError
from gridsolve.master.accuracy.sample import Sample
from gridsolve.master.methods import Solver
from gridsolve.problems.kinds import problem_of
from gridsolve.solution.accuracy import accuracy_of, judged
from gridsolve.solution.panels import BLUE, RED, Canvas, legend, panels_of
from gridsolve.solution.solved import Solved

_MOST_PANELS = 6
_SMALLEST_SHOWN = 1e-5
"""Errors below this share of the largest are drawn at it."""


def draw_accuracy(figure: Canvas, solved: Solved) -> None:
    """The estimated error at each point of the sample against each state, and against the period."""
    solved, verdict = judged(solved)
    places = _places(Solver(problem_of(solved.model, solved.functions)).sample_of(solved.attempt))
    if any(len(place) != len(verdict.errors) for place in places.values()):
        raise InputError("The run has no estimate of the error point by point.")
    target = accuracy_of(solved).target
    errors = np.maximum(verdict.errors, _SMALLEST_SHOWN * max(verdict.errors.max(), target))
    shown = list(places.items())
    panels = panels_of(figure, min(len(shown), _MOST_PANELS))
    for panel, (name, place) in zip(panels, shown, strict=False):
        _scatter(panel, name, place, errors, target)
    legend(figure, panels[0])


def _places(sample: Sample) -> dict[str, Floats]:
    """The period and the continuous states come first, since there may not be room for all."""
    problem, blocks = sample.problem, []
    for t in sample.periods:
        x, discrete = sample.flat(t)
        blocks.append(np.vstack([np.full(len(discrete), t), x, problem.space(t).values(discrete)]))
    places = dict(zip(["t", *problem.spaces[0].layout.columns], np.hstack(blocks), strict=True))
    return {name: place for name, place in places.items() if name != "t" or problem.horizon}


def _scatter(panel: Axes, name: str, place: Floats, errors: Floats, target: float) -> None:
    panel.semilogy(
        place, errors, ".", color=BLUE, ms=4, mew=0, alpha=0.6, rasterized=True, label="a point of the sample"
    )
    panel.axhline(target, color=RED, ls="--", lw=1, label="the target")
    panel.set(xlabel=name, ylabel="relative error of the policies")
