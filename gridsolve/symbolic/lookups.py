"""Reading a table at a position that a kernel computes. The table is a flat block that all nodes share.

Kernels do not check positions, so each must come from `search` or from the table's own layout.
"""

from gridsolve.symbolic.expression import Expr, Value


def lookup(table: str, position: Value, offset: int = 0) -> Expr:
    """table[position + offset]."""
    return Expr("lookup", (Expr("input", (), (table, 0)), position), offset)


def search(table: str, start: Value, count: Value, x: Value) -> Expr:
    """The position of the last of `count` ascending entries from `start` that is at most x, or else `start`."""
    return Expr("search", (Expr("input", (), (table, 0)), start, count, x))
