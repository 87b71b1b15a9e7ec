"""Says what is wrong with an HJB model or with an iterate, at which node, and what to do about it."""

import numpy as np

from gridsolve.arrays import Booleans, Floats, Integers
from gridsolve.errors import InputError, SolveError
from gridsolve.formats.text import counted
from gridsolve.symbolic.diagnosis import explain_nan
from gridsolve.worker.hjb.scheme import Scheme
from gridsolve.worker.hjb.upwind import Blocks, Slopes

_NEGLIGIBLE_SPEED = 1e-5
_TRIED_NODES, _NUDGE, _ROUNDING, _OFTEN = 300, 1e-3, 1e-9, 0.02
"""At so many nodes each control is moved by this share. `policy` is wrong if that gains more than rounding, often."""

_LOST = 1e-14
_PLUNGE = 30
"""A value plunges if it falls below its median by so many times the range of its middle eight tenths."""


def check_model(scheme: Scheme) -> None:
    """What can be known with no value."""
    hamiltonian, blocks = scheme.hamiltonian, scheme.states | {"u": scheme.guess}
    bounds = hamiltonian.evaluate("controls", **blocks)
    if (crossed := bounds["lower"] > bounds["upper"]).any():
        k, node = np.argwhere(crossed)[0]
        raise InputError(
            f"The lower bound of `{hamiltonian.controls.columns[k]}`, {bounds['lower'][k, node]:.6g}, is above its "
            f"upper, {bounds['upper'][k, node]:.6g}, at {scheme.describe(node)}. Mend `controls`."
        )
    names = "guess", "guessed_value", "discount", "reward", "drift", "volatility", "rates", "payoff"
    for name in (n for n in names if n in hamiltonian.graphs and hamiltonian.graphs[n].inputs.keys() <= blocks.keys()):
        if (bad := ~np.isfinite(hamiltonian.evaluate(name, **blocks)["value"]).all(axis=0)).any():
            node = int(np.argmax(bad))
            fix = " Mend it, or give a `guess` at which it is finite." if "u" in hamiltonian.graphs[name].inputs else ""
            raise SolveError(_not_finite(scheme, name, _at(blocks, node), node, int(bad.sum())) + fix)
    if (unknown := np.isnan(scheme.faces.forward + scheme.faces.backward).any(axis=0)).any():
        raise SolveError(f"`boundary` is NaN at {scheme.describe(int(np.argmax(unknown)))}.")


def check_rates(scheme: Scheme, rates: Floats) -> None:
    """The rate of a jump to the present value counts for nothing."""
    if (negative := (rates < 0) & (scheme.targets != np.arange(scheme.size))).any():
        k, node = np.argwhere(negative)[0]
        raise InputError(f"`rates` gives {rates[k, node]:.6g} at {scheme.describe(node)}, but no rate can be below 0.")


def check_range(scheme: Scheme, value: Floats, reward: Floats) -> None:
    """With nothing to choose, the value is the answer. Neither it nor its error can be known below its rounding."""
    if not scheme.is_graded or scheme.hamiltonian.problem.policy.size:
        return
    if all(0 < np.quantile(sizes, 0.1) < _LOST * sizes.max() for sizes in map(np.abs, (value, reward))):
        node = int(np.argmax(np.abs(value)))
        raise SolveError(
            f"The reward and the value span over {-np.log10(_LOST):.0f} powers of ten. The value reaches "
            f"{value[node]:.2g} at {scheme.describe(node)}, and smaller ones are lost in its rounding. Solve for its "
            "ratio to a function that grows as fast, such as the reward, or narrow the box."
        )


def endless(scheme: Scheme, discount: Floats, annuity: Floats) -> str:
    """`annuity` is the value of a reward of 1 for ever. It is above 0 everywhere if, and only if, it is finite."""
    if (annuity > 0).all():
        return ""
    node = int(np.argmin(discount))
    return (
        f"The value is not finite: `discount` is {discount[node]:g} at {scheme.describe(node)}, and the states do not "
        "leave such places fast enough. Raise the discount rate."
    )


def escape_speeds(scheme: Scheme, escaping: Floats) -> Floats:
    """The drifts across state constraints, in widths of the box in the time 1/ρ, or 0 where they are negligible."""
    space = scheme.hamiltonian.space
    speeds = np.abs(np.nan_to_num(escaping)) / (space.upper - space.lower)[:, None] / scheme.rate
    return np.where(speeds > _NEGLIGIBLE_SPEED, speeds, 0.0)


def check_constraints(scheme: Scheme, escaping: Floats) -> None:
    space, speeds = scheme.hamiltonian.space, escape_speeds(scheme, escaping)
    j, node = np.unravel_index(np.argmax(speeds), speeds.shape)
    if speeds[j, node]:
        raise SolveError(
            f"No control keeps `{space.continuous.columns[j]}` within its "
            f"{'upper' if escaping[j, node] > 0 else 'lower'} "
            f"bound at {scheme.describe(int(node))}, where its drift is still {escaping[j, node]:.4g}. "
            "Move that bound, or give the value's slope there in `boundary`."
        )


def check_policy(scheme: Scheme, states: Blocks, slopes: Slopes) -> None:
    if fault := policy_fault(scheme, states, slopes):
        raise InputError(fault)


def policy_fault(scheme: Scheme, states: Blocks, slopes: Slopes) -> str:
    """A slip in a first-order condition would give a wrong answer in silence, so nearby controls are tried."""
    hamiltonian = scheme.hamiltonian
    inner = np.flatnonzero(~slopes.constrained())
    inner = inner[:: len(inner) // _TRIED_NODES + 1]
    blocks = _at(states | {"dv": slopes.forward, "d2v": -np.abs(slopes.second)}, inner)

    def terms(u: Floats) -> Floats:
        def of(name: str) -> Floats:
            return hamiltonian.evaluate(name, u=u, **blocks)["value"]

        rows = [of("reward"), of("drift") * blocks["dv"], of("volatility") ** 2 / 2 * blocks["d2v"]]
        rows += [-of("discount") * blocks["v"]] if "v" in blocks else []
        return np.vstack([*rows, of("rates") * blocks["jumps"]] if "rates" in hamiltonian.graphs else rows)

    u, bounds = hamiltonian.evaluate("policy", **blocks)["value"], hamiltonian.evaluate("controls", **blocks)
    given = terms(u)
    for k, name in enumerate(hamiltonian.controls.columns if inner.size else ()):
        for sign in (1, -1):
            other = u.copy()
            other[k] = np.clip(u[k] + sign * _NUDGE * (np.abs(u[k]) + _NUDGE), bounds["lower"][k], bounds["upper"][k])
            if (better := (terms(other) - given).sum(axis=0) > _ROUNDING * np.abs(given).sum(axis=0)).mean() > _OFTEN:
                case = int(np.argmax(better))
                return (
                    f"`policy` does not maximise. At {scheme.describe(inner[case])} it gives {name}={u[k, case]:.6g}, "
                    f"but a {'larger' if sign > 0 else 'smaller'} `{name}` does better. "
                    "Check its first-order condition."
                )
    return ""


def no_controls(scheme: Scheme, states: Blocks, slopes: Slopes, stale: Booleans) -> str:
    """Why the first-order conditions fail at these nodes."""
    hamiltonian, node, count = scheme.hamiltonian, int(np.argmax(stale)), int(stale.sum())
    ahead, behind = slopes.forward[:, node], slopes.backward[:, node]
    blocks = _at(
        states | {"dv": np.where(np.isinf(slopes.backward), slopes.forward, slopes.backward), "d2v": slopes.second},
        node,
    )

    def failing(dv: Floats) -> tuple[str, Blocks]:
        given = blocks | {"dv": dv}
        given["u"] = hamiltonian.evaluate("policy", **given)["value"][:, 0]
        names = ("policy", "reward", "drift", "volatility")
        return next((n for n in names if not np.isfinite(hamiltonian.evaluate(n, **given)["value"]).all()), ""), given

    name, given = failing(blocks["dv"])
    if not name:
        name, given = failing(np.where(np.isinf(ahead), behind, ahead))
    if not name:
        return f"`policy` gives no finite controls at {scheme.describe(node)}."
    text = _not_finite(scheme, name, given, node, count)
    for j, state in enumerate(hamiltonian.space.continuous.columns):
        slope, turned = given["dv"][j], given["dv"].copy()
        turned[j] = -slope or 1.0
        if not failing(turned)[0]:
            way = "increasing" if slope <= 0 else "decreasing"
            return f"The value is not {way} in `{state}`, as it must be: its slope is {slope:.3g}. So {text}"
    return text


def unbounded(scheme: Scheme) -> str:
    """Advice, if a control lacks a bound: with both, the first-order conditions always have an answer."""
    ends = scheme.hamiltonian.evaluate("controls", **scheme.states)
    lacking = np.isinf(ends["upper"] - ends["lower"]).sum(axis=1)
    names = [name for name, lacks in zip(scheme.hamiltonian.controls.columns, lacking, strict=True) if lacks]
    return f" If the model is right at that node, give `{'`, `'.join(names)}` both bounds." if names else ""


def singular_bound(scheme: Scheme, value: Floats, slopes: Slopes) -> str:
    """Advice, if the value plunges at a state constraint. The steps may then fail far from there."""
    low, middle, high = np.quantile(value, [0.1, 0.5, 0.9])
    if not (slopes.constrained()[node := int(np.argmin(value))] and middle - value[node] > _PLUNGE * (high - low) > 0):
        return ""
    return (
        f"\nThe value plunges to {value[node]:.3g} at {scheme.describe(node)}. If it is infinite there, as where "
        "nothing can be consumed, move that bound inward."
    )


def _not_finite(scheme: Scheme, name: str, blocks: Blocks, node: int, count: int) -> str:
    hamiltonian = scheme.hamiltonian
    graph = hamiltonian.graphs[name]
    _, cause = explain_nan(graph, blocks, hamiltonian.functions) or ("", "the cause is unknown")
    controls = f" with {hamiltonian.controls.describe(blocks['u'])}" if "u" in graph.inputs else ""
    others = f" (and at {counted(count - 1, 'more node')})" if count > 1 else ""
    return f"`{name}` is not finite at {scheme.describe(node)}{controls}{others}: {cause}."


def _at(blocks: Blocks, nodes: int | Integers) -> Blocks:
    return {name: block[:, nodes] for name, block in blocks.items()}
