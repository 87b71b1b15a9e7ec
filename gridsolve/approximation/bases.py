"""The table of bases: the only file, beside each one's own, that names them."""

from collections import deque
from collections.abc import Callable, Hashable
from functools import cache
from pkgutil import resolve_name
from weakref import WeakValueDictionary

import numpy as np

from gridsolve.approximation.basis import Basis, GridSettings
from gridsolve.arrays import Arrays, Floats

# By the setting `approximation`: the class, and an array by which a stored one is known. Each is imported on demand,
# because the sparse ones bring Numba, which the others do without.
_BASES = {
    "chebyshev": ("chebyshev:Chebyshev", "degree"),
    "spline": ("spline:Spline", "knots"),
    "sparse": ("sparse.as_basis:Sparse", "nodes"),
    "smolyak": ("smolyak.as_basis:Smolyak", "rises"),
    "full": ("full:Full", "sides"),
    "graded": ("graded:Graded", "axes"),
}
TENSOR = "full"
"""The approximation of an HJB model that needs a tensor grid."""

_POLYNOMIAL_DIMENSIONS = 7
"""Beyond this many, even polynomials of a low degree have too many nodes."""

_SMOLYAK_DIMENSIONS = {"bellman": 5, "equilibrium": 4}
"""From this many on, Smolyak polynomials come first."""

_GRADED_LEVELS = {1: 7, 2: 5, 3: 4, 4: 3}
"""The first level of a graded grid, by dimensions. With more, an HJB model starts on a sparse grid."""

_alive: WeakValueDictionary[Hashable, Basis] = WeakValueDictionary()
_latest: deque[Basis] = deque(maxlen=4)


@cache
def family(approximation: str) -> type[Basis]:
    return resolve_name(f"gridsolve.approximation.{_BASES[_plain(approximation)][0]}")


def _plain(approximation: str) -> str:
    """Without any limit on interactions, as in "sparse-2"."""
    return approximation.partition("-")[0]


def regular(box: Floats, settings: GridSettings) -> Basis:
    """With no continuous state, every basis is one constant."""
    return stored(family(settings.approximation if len(box) else "chebyshev").regular(box, settings).to_arrays())


def stored(arrays: Arrays) -> Basis:
    """The basis that gave these arrays. Equal ones are one object while any is in use, as their tables take time."""
    content = tuple((name, array.dtype.str, array.shape, array.tobytes()) for name, array in sorted(arrays.items()))
    if (basis := _alive.get(content)) is None:
        kind = next(family(name) for name, (_, mark) in _BASES.items() if mark in arrays)
        basis = _alive[content] = kind.from_arrays({name: np.array(array) for name, array in arrays.items()})
        _latest.append(basis)
    return basis


def candidates(
    kind: str, dimensions: int, smooth: bool, has_kinks: Callable[[], bool] = lambda: False
) -> list[GridSettings]:
    """The grids that an automatic solve starts from, in the order in which it tries them.

    Polynomials are far ahead on smooth functions and poor on others, which shows in how fast their error falls.
    Smolyak's pass through every node, which suits a kink least, so they are not tried if the model's formulas have one.
    """
    if kind == "hjb":
        return [first(TENSOR if dimensions in _GRADED_LEVELS else "sparse", kind, dimensions)]
    names = ["spline" if dimensions <= 3 else "sparse"]
    if dimensions > 1 and smooth and dimensions <= (_POLYNOMIAL_DIMENSIONS if kind == "bellman" else 3):
        names.insert(0, "chebyshev")
    if smooth and dimensions >= _SMOLYAK_DIMENSIONS[kind] and not has_kinks():
        names.insert(0, "smolyak")
    return [first(name, kind, dimensions) for name in names]


def first(approximation: str, kind: str, dimensions: int) -> GridSettings:
    """The grid of this basis that an automatic solve starts from."""
    if kind == "hjb":
        if approximation != "sparse" or dimensions == 1:
            return GridSettings("graded", level=_GRADED_LEVELS.get(dimensions, 2), relative=True)
        return GridSettings(approximation, level=max(2, 8 // dimensions), basis="boundary-points", relative=True)
    sparse = 3 if dimensions <= 12 else 2
    level = {"spline": max(2, 5 - dimensions), "sparse": sparse, "smolyak": sparse}.get(_plain(approximation), 0)
    degree = 8 if dimensions == 1 else 4 if dimensions <= 3 else 3
    return GridSettings(approximation, degree, level=level, basis="quadratic", relative=True)
