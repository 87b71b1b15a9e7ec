"""Says what is wrong with an HJB model or with an iterate, at which node, and what to do about it."""

import numpy as np

from gridsolve.arrays import Booleans, Floats
from gridsolve.errors import InputError, SolveError
from gridsolve.formats.text import counted
from gridsolve.symbolic.diagnosis import explain_nan
from gridsolve.worker.hjb.scheme import Scheme
from gridsolve.worker.hjb.upwind import Blocks, Slopes


def check_model(scheme: Scheme, guess: Floats) -> None:
    """What can be known with no value."""
    hamiltonian, blocks = scheme.hamiltonian, scheme.states | {"u": guess}
    bounds = hamiltonian.evaluate("controls", **blocks)
    if (crossed := bounds["lower"] > bounds["upper"]).any():
        k, node = np.argwhere(crossed)[0]
        raise InputError(
            f"The lower bound of `{hamiltonian.controls.columns[k]}`, {bounds['lower'][k, node]:.6g}, is above its "
            f"upper, {bounds['upper'][k, node]:.6g}, at {scheme.describe(node)}. Mend `controls`."
        )
    for name in ("guess", "discount", "reward", "drift", "volatility"):
        if (bad := ~np.isfinite(hamiltonian.evaluate(name, **blocks)["value"]).all(axis=0)).any():
            node = int(np.argmax(bad))
            fix = " Mend it, or give a `guess` at which it is finite." if "u" in hamiltonian.graphs[name].inputs else ""
            raise SolveError(_not_finite(scheme, name, _at(blocks, node), node, int(bad.sum())) + fix)
    if (unknown := np.isnan(scheme.faces.forward + scheme.faces.backward).any(axis=0)).any():
        raise SolveError(f"`boundary` is NaN at {scheme.describe(int(np.argmax(unknown)))}.")
    if not scheme.discount[node := int(np.argmin(scheme.discount))] > 0:
        raise InputError(f"`discount` is {scheme.discount[node]:g} at {scheme.describe(node)}, but must be above 0.")


def escape_speeds(scheme: Scheme, escaping: Floats) -> Floats:
    """The drifts across state constraints, in widths of the box in the time 1/ρ, or 0 where they are negligible."""
    space = scheme.hamiltonian.space
    speeds = np.abs(np.nan_to_num(escaping)) / (space.upper - space.lower)[:, None] / scheme.discount
    return np.where(speeds > 1e-5, speeds, 0.0)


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


def check_policy(scheme: Scheme, slopes: Slopes) -> None:
    if fault := policy_fault(scheme, slopes):
        raise InputError(fault)


def policy_fault(scheme: Scheme, slopes: Slopes) -> str:
    """A slip in a first-order condition would give a wrong answer in silence, so nearby controls are tried."""
    hamiltonian = scheme.hamiltonian
    inner = np.flatnonzero(~slopes.constrained())
    inner = inner[:: len(inner) // 300 + 1]
    blocks = _at(scheme.states | {"dv": slopes.forward, "d2v": -np.abs(slopes.second)}, inner)

    def terms(u: Floats) -> Floats:
        reward, drift, sigma = (
            hamiltonian.evaluate(n, u=u, **blocks)["value"] for n in ("reward", "drift", "volatility")
        )
        return np.vstack([reward, drift * blocks["dv"], sigma**2 / 2 * blocks["d2v"]])

    u, bounds = hamiltonian.evaluate("policy", **blocks)["value"], hamiltonian.evaluate("controls", **blocks)
    given = terms(u)
    for k, name in enumerate(hamiltonian.controls.columns if inner.size else ()):
        for sign in (1, -1):
            other = u.copy()
            other[k] = np.clip(u[k] + sign * 1e-3 * (np.abs(u[k]) + 1e-3), bounds["lower"][k], bounds["upper"][k])
            if (better := (terms(other) - given).sum(axis=0) > 1e-9 * np.abs(given).sum(axis=0)).mean() > 0.02:
                case = int(np.argmax(better))
                return (
                    f"`policy` does not maximise. At {scheme.describe(inner[case])} it gives {name}={u[k, case]:.6g}, "
                    f"but a {'larger' if sign > 0 else 'smaller'} `{name}` does better. "
                    "Check its first-order condition."
                )
    return ""


def no_controls(scheme: Scheme, slopes: Slopes, stale: Booleans) -> str:
    """Why the first-order conditions fail at these nodes."""
    hamiltonian, node, count = scheme.hamiltonian, int(np.argmax(stale)), int(stale.sum())
    ahead, behind = slopes.forward[:, node], slopes.backward[:, node]
    blocks = _at(
        scheme.states
        | {"dv": np.where(np.isinf(slopes.backward), slopes.forward, slopes.backward), "d2v": slopes.second},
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
        return f"`policy` gives no finite controls at {scheme.describe(node)}. Give each control bounds."
    text = _not_finite(scheme, name, given, node, count)
    for j, state in enumerate(hamiltonian.space.continuous.columns):
        slope, turned = given["dv"][j], given["dv"].copy()
        turned[j] = -slope or 1.0
        if not failing(turned)[0]:
            way = "increasing" if slope <= 0 else "decreasing"
            return f"The value is not {way} in `{state}`, as it must be: its slope is {slope:.3g}. So {text}"
    return text


def singular_bound(scheme: Scheme, value: Floats, slopes: Slopes) -> str:
    """Advice, if the value plunges at a state constraint. The steps may then fail far from there."""
    low, middle, high = np.quantile(value, [0.1, 0.5, 0.9])
    if not (slopes.constrained()[node := int(np.argmin(value))] and middle - value[node] > 30 * (high - low) > 0):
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


def _at(blocks: Blocks, nodes: int | np.ndarray) -> Blocks:
    return {name: block[:, nodes] for name, block in blocks.items()}
