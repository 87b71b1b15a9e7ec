"""How large a change in each control is large enough to matter.

Where money is in millions, saving 1 gains so little that a search would take savings of 0 for the best.
"""

import numpy as np

from gridsolve.modelling.traced_bellman import TracedBellman
from gridsolve.symbolic.graph import Functions

_USUAL_WIDTHS = 0.1, 1e4


def control_units(model: TracedBellman, functions: Functions) -> list[float]:
    """1, unless the box's widest side is unusual. Then a control that moves the states takes on their unit."""
    widths = np.max([space.upper - space.lower for space in model.spaces], axis=0)
    widest, count, space = widths.max(initial=0.0) or 1.0, model.controls.size, model.space(0)
    if (step := widest / np.clip(widest, *_USUAL_WIDTHS)) == 1:
        return [1.0] * count
    z = space.values(space.discrete_count // 2)
    blocks = {"x": (space.lower + space.upper) / 2, "z": z, "z_next": z, "t": [0.0], "choice": model.choices[0]}
    (guess,) = model.graphs["guess"].evaluate(functions, **blocks).values()
    u, e = guess + step * np.eye(count, count + 1, 1), model.shocks.rule()[0][0]
    states = model.graphs["transition"].evaluate(functions, **blocks, u=u, e=e)["states"]
    with np.errstate(all="ignore"):
        effects = np.max(np.abs(states[:, 1:] - states[:, :1]) / widths[:, None], axis=0) * widest / step
        return np.where(effects > 0, np.clip(step / effects, min(step, 1), max(step, 1)), 1.0).tolist()
