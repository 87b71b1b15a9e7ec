"""The method that solves each kind of traced model."""

from pkgutil import resolve_name

from gridsolve.formats.record import Record
from gridsolve.master.method import Method

_METHODS = {
    ("bellman", "infinite"): "bellman.infinite_horizon:ValueIteration",
    ("bellman", "finite"): "bellman.finite_horizon:BackwardInduction",
    ("equilibrium", "infinite"): "equilibrium.infinite_horizon:TimeIteration",
    ("equilibrium", "finite"): "equilibrium.finite_horizon:BackwardIteration",
    ("hjb", "infinite"): "hjb.finite_differences:FiniteDifferences",
}


def method_for(model: Record) -> Method:
    horizon = "infinite" if model.meta["settings"].get("horizon") is None else "finite"
    return resolve_name(f"gridsolve.master.{_METHODS[model.meta['kind'], horizon]}")(model)
