"""The pictures of a distribution and of impulse responses."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gridsolve.errors import InputError, did_you_mean
from gridsolve.solution.distribution.result import FEW_VALUES, Distribution
from gridsolve.solution.panels import BLUE, GREY, ORANGE, PANELS, Canvas, legend, panels_of

_BINS, _TAIL = 60, 1e-3
"""A histogram leaves out this share of the mass at each end."""


def draw_distribution(canvas: Canvas, found: Distribution, names: Sequence[str]) -> None:
    ends = {name: np.asarray(found.quantiles(name, [_TAIL, 1 - _TAIL])) for name in names[:PANELS]}
    panels = panels_of(canvas, len(ends))
    for panel, (name, (lowest, highest)) in zip(panels, ends.items(), strict=True):
        if "t" in found.table.column_names:
            _by_period(panel, found, name)
        else:
            _histogram(panel, found, name, lowest, highest)
    legend(canvas, panels[0])


def _histogram(panel: Axes, found: Distribution, name: str, lowest: float, highest: float) -> None:
    """From the quantiles, since bins that hold unequal numbers of nodes would make a comb."""
    values, mass = found._marginal(name, None)
    if len(values) <= FEW_VALUES or lowest == highest:
        panel.vlines(values, 0, mass, color=BLUE, lw=4)
    else:
        edges, shares = np.linspace(lowest, highest, _BINS + 1), np.linspace(0, 1, 20_001)
        below = np.searchsorted(found.quantiles(name, shares), edges[1:], side="right") / len(shares)
        panel.stairs(np.diff(below, prepend=0), edges, fill=True, color=BLUE, alpha=0.7)
    panel.axvline(float(found.means[name]), color=ORANGE, ls="--", lw=1, label="mean")
    panel.set(xlabel=name, ylabel="share of the mass", ylim=(0, None))


def _by_period(panel: Axes, found: Distribution, name: str) -> None:
    t = np.unique(found.table["t"].to_numpy())
    low, median, high = np.transpose([found.quantiles(name, [0.1, 0.5, 0.9], period) for period in t.tolist()])
    panel.fill_between(t, low, high, color=BLUE, alpha=0.2, lw=0, label="10% to 90%")
    panel.plot(t, median, color=BLUE, label="median")
    panel.plot(t, found.means[name], "--", color=ORANGE, label="mean")
    panel.set(xlabel="t", ylabel=name)


def draw_responses(canvas: Canvas, table: pa.Table, errors: pa.Table, names: Sequence[str]) -> None:
    known, t = table.column_names[1:], table["t"].to_numpy()
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"The model has no state or policy `{unknown[0]}`. {did_you_mean(unknown[0], known)}")
    names = names or known[:PANELS]
    for panel, name in zip(panels_of(canvas, len(names)), names, strict=True):
        response, band = table[name].to_numpy(), 2 * errors[name].to_numpy()
        panel.axhline(0, color=GREY, lw=1)
        panel.fill_between(t, response - band, response + band, color=BLUE, alpha=0.2, lw=0)
        panel.plot(t, response, color=BLUE)
        panel.set(xlabel="period", ylabel=f"response of {name}")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
