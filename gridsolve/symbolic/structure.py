"""What the form of an expression says about it, whatever the values of its variables."""

from collections.abc import Container, Iterable

from gridsolve.symbolic.expression import Expr, Value, ancestry, apply, dependants
from gridsolve.symbolic.operations import CONDITIONS
from gridsolve.symbolic.traced import Values, vector

_ROUGH = CONDITIONS | {"absolute", "floor", "maximum", "minimum", "call"}


def entries(values: Values, block: str) -> frozenset[int]:
    """The entries of `block` that an expression, or an array of them, depends on."""
    return frozenset(node.data[1] for node in ancestry(vector(values)) if node.op == "input" and node.data[0] == block)


def is_affine(value: Value, variables: Iterable[Expr]) -> bool:
    """Whether `value` is a + b · variables, where a and b may depend on anything else."""
    moving = dependants([value], variables)
    for node in ancestry([value]):
        among = [type(arg) is Expr and arg.serial in moving for arg in node.args]
        linear = node.op in ("add", "subtract", "negative") or (node.op == "multiply" and not all(among))
        if any(among) and not (
            linear or (node.op == "divide" and not among[1]) or (node.op == "where" and not among[0])
        ):
            return False
    return True


def is_smooth_in(values: Iterable[Value], variables: Iterable[Expr]) -> bool:
    """Whether `variables` reach `values` through no kink, jump or untraced function."""
    return not _passes_through(_ROUGH, values, variables)


def calls_outside(values: Iterable[Value], variables: Iterable[Expr]) -> bool:
    """Whether `variables` reach `values` through a function that is not traced."""
    return _passes_through({"call"}, values, variables)


def _passes_through(ops: Container[str], values: Iterable[Value], variables: Iterable[Expr]) -> bool:
    values = list(values)
    moving = dependants(values, variables)
    return any(node.op in ops and node.serial in moving for node in ancestry(values))


def separated(value: Value, variables: Iterable[Expr]) -> tuple[Value, Value] | None:
    """(a, b) with value = a + b, where a is free of `variables` and b has no other inputs. None if there are none."""
    variables = list(variables)
    own = {variable.serial for variable in variables}
    nodes = ancestry([value])
    moving = dependants([value], variables)
    other = dependants([value], [node for node in nodes if node.op == "input" and node.serial not in own])
    parts: dict[int, tuple[Value, Value]] = {}

    def part(arg: Value) -> tuple[Value, Value]:
        return parts[arg.serial] if type(arg) is Expr else (arg, 0.0)

    for node in nodes:
        if node.serial not in moving or node.serial not in other:
            parts[node.serial] = (0.0, node) if node.serial in moving else (node, 0.0)
            continue
        if node.op in ("add", "subtract", "negative"):
            a, b = (apply(node.op, *(part(arg)[k] for arg in node.args)) for k in (0, 1))
        elif node.op in ("multiply", "divide") and type(node.args[1]) is float:
            a, b = (apply(node.op, piece, node.args[1]) for piece in part(node.args[0]))
        elif node.op == "multiply" and type(node.args[0]) is float:
            a, b = (node.args[0] * piece for piece in part(node.args[1]))
        else:
            return None
        parts[node.serial] = a, b
    return part(value)
