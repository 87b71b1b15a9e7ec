"""What every picture shares: its colours, and its panels on a new figure or on a user's own axes."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib import get_backend
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridsolve.errors import InputError

PANELS = 9
BLUE, ORANGE, RED, GREY = "#2b6cb0", "#dd8a1f", "#c53030", "#a0aec0"

Canvas = Figure | list[Axes]


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: object) -> None:
        """A notebook is showing this as a cell's result, so pyplot must not show it again at the cell's end."""
        from matplotlib import pyplot

        if "inline" in get_backend():
            pyplot.close(self)


def drawn(ax: object, draw: Callable[[Canvas], None]) -> Figure:
    """On the axes `ax`, or else on a figure that pyplot knows, so that `plt.show()` and a notebook show it."""
    from matplotlib import pyplot

    axes = [panel for panel in np.ravel(np.asarray(ax, object)) if panel is not None]
    if not all(isinstance(panel, Axes) for panel in axes):
        raise InputError("`ax` must be Matplotlib axes, as `plt.subplots()` gives them.")
    if axes:
        draw(axes)
        return axes[0].figure.figure
    figure = pyplot.figure(layout="constrained", FigureClass=_ShownOnce)
    try:
        draw(figure)
    except BaseException:
        pyplot.close(figure)
        raise
    return figure


def panels_of(figure: Canvas, count: int, wide: bool = False) -> list[Axes]:
    if not isinstance(figure, Figure):
        if len(figure) < count:
            raise InputError(f"This plot has {count} panels, so `ax` needs {count} axes. Or plot one policy by name.")
        return figure[:count]
    figure.get_layout_engine().set(wspace=0.05, hspace=0.05)  # type: ignore[call-arg, union-attr]
    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    figure.set_size_inches(9.6 if wide or count > 1 else 6.0, 0.5 + 2.5 * down + 0.4 * (count == 1))
    panels = [figure.add_subplot(down, across, number + 1) for number in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        panel.tick_params(labelsize=9)
    return panels


def legend(figure: Canvas, panel: Axes) -> None:
    handles, labels = panel.get_legend_handles_labels()
    if handles and not isinstance(figure, Figure):
        panel.legend(frameon=False, fontsize=9)
    elif handles and isinstance(figure, Figure):
        across = min(len(labels), max(int(figure.get_figwidth() * 11 / (max(map(len, labels)) + 6)), 1))
        figure.legend(handles, labels, loc="outside lower center", ncols=across, frameon=False, fontsize=9)
