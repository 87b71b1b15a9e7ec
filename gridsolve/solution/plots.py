"""The pictures of a solution. Each function draws one on an empty Matplotlib figure, or on a user's own axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gridsolve.errors import InputError, SolveError, did_you_mean
from gridsolve.formats.text import counted
from gridsolve.master.ledger import Ledger
from gridsolve.modelling.layout import Layout
from gridsolve.solution.check import SMALLEST, Examination
from gridsolve.solution.error_map import draw_accuracy
from gridsolve.solution.panels import BLUE, GREY, ORANGE, PANELS, RED, Canvas, drawn, legend, panels_of
from gridsolve.solution.slices import Slices, few_columns, slices, spread
from gridsolve.solution.solved import Solved
from gridsolve.threads import one_thread

_OTHERS = ("accuracy", "grid", "convergence", "errors", "path", "workers")
_UNEVEN = 10
"""The ratio of a grid's largest step to its smallest, above which the steps are drawn on a logarithmic scale."""


def plot(solved: Solved, ledger: Ledger, what: str, along: str | None, states: Mapping[str, Any]) -> Figure:
    ax = None
    if "ax" in states and ("ax" not in solved.states.names or isinstance(np.ravel(states["ax"])[0], Axes)):
        states = dict(states)  # A model may have a state called `ax`, so this is no keyword of its own.
        ax = states.pop("ax")
    groups = {name: few_columns(Layout(((name, length),)), PANELS) for name, length in solved.policies.variables}
    groups |= {column: [column] for column in solved.evaluator.output_layout.columns}
    groups |= {"policy": few_columns(solved.policies, PANELS)} | (
        {"value": ["value"]} if solved.evaluator.has_value else {}
    )
    if what not in (*groups, *_OTHERS):
        raise InputError(f"There is no plot `{what}`. {did_you_mean(str(what), [*_OTHERS, *reversed(groups)])}")
    if what not in groups and (along or states):
        raise InputError(f"The plot `{what}` takes no states. Those are for values and policies.")

    def draw(figure: Canvas) -> None:
        if what in groups:
            draw_slices(figure, slices(solved, groups[what], along, states), groups[what])
        elif what in ("errors", "path"):
            (draw_errors if what == "errors" else draw_paths)(figure, Examination(solved))
        elif what == "workers":
            draw_workers(figure, ledger)
        else:
            {"accuracy": draw_accuracy, "grid": draw_grid, "convergence": draw_convergence}[what](figure, solved)

    return drawn(ax, draw)


def draw_slices(figure: Canvas, found: Slices, columns: Sequence[str]) -> None:
    if not columns:
        raise InputError("The model has no policy to draw.")
    colours = colormaps["viridis"](np.linspace(0.15, 0.85, len(found.lines)))
    panels = panels_of(figure, len(columns))
    for panel, column in zip(panels, columns, strict=True):
        for colour, (label, (x, values)) in zip(colours, found.lines.items(), strict=True):
            panel.plot(x, values[column], ".-" if len(x) < 20 else "-", color=colour, label=label or None)
        panel.set(xlabel=found.along, ylabel=column)
        _hide_rounding(panel)
    legend(figure, panels[0])
    if found.held:
        title = figure.suptitle if isinstance(figure, Figure) else panels[0].set_title
        title(f"at {found.held}", fontsize=9, color="dimgrey")


def _hide_rounding(panel: Axes) -> None:
    """A constant is to look flat, not like its last digits."""
    low, high = panel.dataLim.intervaly
    if high - low < 1e-7 * max(abs(high), 1e-3):
        panel.set_ylim(low - max(0.05 * abs(low), 1e-3), high + max(0.05 * abs(high), 1e-3))


def draw_grid(figure: Canvas, solved: Solved) -> None:
    """The first two states, for a few discrete states if their grids differ."""
    space = solved.spaces[0]
    if not space.dimensions:
        raise InputError("The model has no continuous state, and so no grid.")
    with one_thread():
        grids = {state: solved.evaluator.nodes(state, 0) for state in spread(range(space.discrete_count), 3)}
    if same := all(np.array_equal(nodes, grids[0]) for nodes in grids.values()):
        grids = {0: grids[0]}
    for panel, (state, nodes) in zip(panels_of(figure, len(grids)), grids.items(), strict=True):
        title = counted(nodes.shape[1], "point") + (
            "" if same else f" at {space.markov.describe(space.values(state))[:28]}"
        )
        panel.set_title(title + ", projected onto two states" * (same and space.dimensions > 2), fontsize=10)
        panel.set_xlabel(space.continuous.columns[0])
        if space.dimensions == 1:
            x = np.sort(nodes[0])
            gaps = np.gradient(x) if len(x) > 1 else space.upper - space.lower
            panel.plot(x, gaps, ".", color=BLUE, ms=4)
            if gaps.max() > _UNEVEN * gaps.min():
                panel.set_yscale("log")
            else:
                panel.set_ylim(0, 2 * gaps.max())  # Else an even grid's rounding errors would fill the panel.
            panel.set_ylabel("distance between points")
        else:
            x, y = np.unique(nodes[:2], axis=1)
            panel.plot(x, y, ".", color=BLUE, ms=min(6, 1 + 60 / len(x) ** 0.5), mew=0, rasterized=len(x) > 3000)
            panel.set_ylabel(space.continuous.columns[1])
            panel.grid(False)


def draw_convergence(figure: Canvas, solved: Solved) -> None:
    if solved.horizon is not None:
        raise InputError("A finite horizon is solved backward once, so it has no convergence to draw.")
    changes = np.array(solved.attempt.changes, float)
    if not (shown := np.isfinite(changes) & (changes > 0)).any():
        raise InputError("The run recorded no change between iterations.")
    [panel] = panels_of(figure, 1)
    panel.semilogy(np.flatnonzero(shown) + 1, changes[shown], ".-" if len(changes) < 80 else "-", color=BLUE)
    panel.set(xlabel="iteration", ylabel="change")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def draw_errors(figure: Canvas, examination: Examination) -> None:
    logs = {name: np.log10(np.maximum(sample.errors, SMALLEST)) for name, sample in examination.samples.items()}
    if not logs:
        raise SolveError("\n".join(examination.warnings))
    every = np.concatenate(list(logs.values()))
    edges = np.linspace(np.quantile(every, 0.005) - 0.1, every.max() + 0.1, 61)
    [panel] = panels_of(figure, 1)
    for name, values in logs.items():
        label, colour = ("simulated points", ORANGE) if name == "path" else ("uniform points", BLUE)
        shares = np.histogram(np.maximum(values, edges[0]), edges)[0] / len(values)
        panel.stairs(shares, edges, fill=True, alpha=0.55, color=colour, label=label)
    panel.set(xlabel="log10 of the error", ylabel="share of the points")
    legend(figure, panel)


def draw_paths(figure: Canvas, examination: Examination) -> None:
    solved, paths = examination.solved, examination.paths
    if paths is None:
        raise SolveError("\n".join(examination.warnings))
    layout, t = solved.spaces[0].continuous, np.arange(len(paths.discrete))
    if not (columns := few_columns(layout, 6)):
        raise InputError("The model has no continuous state, and so no box.")
    style = ".-" if len(t) < 20 else "-"
    panels = panels_of(figure, len(columns), wide=True)
    for panel, column in zip(panels, columns, strict=True):
        k = layout.columns.index(column)
        band = paths.x[k].min(axis=1), paths.x[k].max(axis=1)
        panel.fill_between(t, *band, color=BLUE, alpha=0.2, lw=0, label=f"range of {counted(paths.x.shape[2], 'path')}")
        panel.plot(t, paths.x[k, :, 0], style, color=BLUE, lw=1, label="one path")
        for end, label in (("lower", "the box"), ("upper", None)):
            panel.plot(
                t, [getattr(solved.space(period), end)[k] for period in t.tolist()], "--", color=RED, lw=1, label=label
            )
        panel.set(ylabel=column, xlabel="period")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    legend(figure, panels[0])


def draw_workers(figure: Canvas, ledger: Ledger) -> None:
    if not ledger.jobs_submitted or not any((timeline := ledger.timeline).running):
        raise InputError("The run has no timeline, since no master watched its jobs.")
    ends = np.minimum(timeline.seconds * np.arange(len(timeline.running) + 1), ledger.wall_seconds)
    unit, name = next(
        pair for pair in ((3600, "hours"), (60, "minutes"), (1, "seconds")) if ends[-1] >= 3 * pair[0] or pair[0] == 1
    )
    running, waiting = (part / np.maximum(np.diff(ends), 1e-3) for part in (timeline.running, timeline.waiting))
    top = max((running + waiting).max(), 1)
    [panel] = panels_of(figure, 1, wide=True)
    panel.stairs(running, ends / unit, fill=True, color=BLUE, alpha=0.7, label="jobs running")
    if waiting.any():
        panel.stairs(
            running + waiting, ends / unit, baseline=running, fill=True, color=GREY, alpha=0.5, label="waiting"
        )
    for key, marker, colour, height in (("evictions", "v", ORANGE, 1.07), ("failures", "x", RED, 1.15)):
        if (counts := np.array(getattr(timeline, key))).any():
            when = (ends[:-1] + ends[1:])[counts > 0] / 2 / unit
            level = np.full(len(when), height * top)
            sizes = 15 + 35 * counts[counts > 0] / counts.max()
            panel.scatter(when, level, sizes, colour, marker=marker, label=counted(int(counts.sum()), key[:-1]))
    panel.set(xlabel=name, ylabel="jobs", ylim=(0, 1.22 * top))
    panel.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend(figure, panel)
