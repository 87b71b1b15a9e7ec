"""The array types, and sets of named arrays.

Inside gridsolve a batch is one row per variable and one column per node, so that a kernel reads
neighbouring nodes with one vector load. Users give and get the transpose: one row per point.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]
Array = NDArray[Any]
"""Of numbers of any type."""

Arrays = Mapping[str, Array]

Json = dict[str, Any]
"""The part of a record that is not arrays, as it is written and read. Decode it once, into a typed object."""

Number = float | Floats
"""What a model computes with: a number or a vector. While a model is traced, expressions stand in for both."""


def prefixed(arrays: Arrays, prefix: str) -> dict[str, Array]:
    return {prefix + name: array for name, array in arrays.items()}


def part(arrays: Arrays, prefix: str) -> dict[str, Array]:
    """The arrays whose names begin with `prefix`, by the rest of their names."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def without(arrays: Arrays, prefix: str) -> dict[str, Array]:
    return {name: array for name, array in arrays.items() if not name.startswith(prefix)}
