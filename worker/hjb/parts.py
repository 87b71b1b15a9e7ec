"""Takes a Hamiltonian apart, into sums of terms that share no control and so can be maximised one at a time."""

from dataclasses import dataclass
from typing import NamedTuple

from gridsolve.symbolic.expression import Expr, Value, apply
from gridsolve.symbolic.structure import entries


@dataclass
class Part:
    """Its share of the reward, and of the drift and variance of each state that it moves."""

    controls: list[int]
    reward: Value
    drift: dict[int, Value]
    variance: dict[int, Value]


class _Term(NamedTuple):
    of: str
    state: int
    value: Value
    controls: frozenset[int]


def parts(reward: Value, drift: list[Value], variance: list[Value], control_count: int, split: bool) -> list[Part]:
    """The parts with controls, and last the rest. Without `split`, each state's whole drift is in one part.

    With it, the terms of a drift that have no control join a part that moves that state alone, as income joins
    consumption, since such a part could not otherwise obey a state constraint.
    """
    terms = [_Term("reward", 0, term, entries(term, "u")) for term in _summands(reward)]
    for state, (mean, spread) in enumerate(zip(drift, variance, strict=True)):
        terms += [_Term("drift", state, term, entries(term, "u")) for term in (_summands(mean) if split else [mean])]
        terms.append(_Term("variance", state, spread, entries(spread, "u")))
    terms = [term for term in terms if type(term.value) is Expr or term.value != 0]

    groups = [frozenset([control]) for control in range(control_count)]
    for term in terms:
        if linked := [group for group in groups if group & term.controls]:
            groups = sorted([group for group in groups if group not in linked] + [frozenset().union(*linked)], key=min)
    members = [[term for term in terms if term.controls & group] for group in groups]
    moved = [{term.state for term in own if term.of == "drift"} for own in members]
    members.append([])
    for term in terms:
        if not term.controls:
            members[moved.index({term.state}) if term.of == "drift" and {term.state} in moved else -1].append(term)
    return [
        Part(sorted(group), _sums(own, "reward").get(0, 0.0), _sums(own, "drift"), _sums(own, "variance"))
        for group, own in zip([*groups, frozenset()], members, strict=True)
    ]


def _summands(value: Value) -> list[Value]:
    """Terms whose sum is `value`, opened up as far as that may separate controls."""
    if type(value) is not Expr or not entries(value, "u"):
        return [value]
    op, args = value.op, value.args
    if op == "add":
        return _summands(args[0]) + _summands(args[1])
    if op == "subtract":
        return _summands(args[0]) + [-term for term in _summands(args[1])]
    if op == "negative":
        return [-term for term in _summands(args[0])]
    if op in ("multiply", "divide") and not entries(args[1], "u"):
        return [apply(op, term, args[1]) for term in _summands(args[0])]
    if op == "multiply" and not entries(args[0], "u"):
        return [args[0] * term for term in _summands(args[1])]
    return [value]


def _sums(terms: list[_Term], of: str) -> dict[int, Value]:
    states = sorted({term.state for term in terms if term.of == of})
    return {state: sum(term.value for term in terms if (term.of, term.state) == (of, state)) for state in states}
