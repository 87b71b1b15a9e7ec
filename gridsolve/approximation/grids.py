"""The one interface by which every method uses Chebyshev, sparse and full grids.

Sparse grids are imported on demand, because they bring Numba, which a run on polynomials does without.
"""

from collections.abc import Mapping
from typing import Any, Protocol
from weakref import WeakValueDictionary

from numpy.typing import NDArray

from gridsolve.approximation.chebyshev import ChebyshevGrid, ChebyshevInterpolant
from gridsolve.approximation.tensor import TensorGrid
from gridsolve.arrays import Arrays, Floats
from gridsolve.formats.record import Record

_ARRAYS = ("box", "degree", "sides", "basis", "dimensions", "nodes")
_alive: WeakValueDictionary[str, "Grid"] = WeakValueDictionary()


class Grid(Protocol):
    @property
    def box(self) -> Floats:
        """One row of (lower, upper) a dimension."""

    @property
    def points(self) -> Floats:
        """One row a point."""

    def __len__(self) -> int: ...

    def fit(self, values: Floats) -> "Interpolant":
        """From a row of outputs for each point."""

    def to_arrays(self) -> dict[str, NDArray[Any]]: ...


class Interpolant(Protocol):
    @property
    def grid(self) -> Grid: ...

    @property
    def values(self) -> Floats:
        """At the grid's points."""

    def __call__(self, points: Floats) -> Floats:
        """A row of outputs for each row of `points`."""


def regular_grid(settings: Mapping[str, Any], box: Floats) -> Grid:
    """The polynomials, or the sparse grid that refinement starts from. With no continuous state, one constant."""
    if settings["approximation"] == "chebyshev" or not len(box):
        return ChebyshevGrid(box, settings["degree"], settings["stretch"])
    from gridsolve.approximation.sparse import SparseGrid

    return SparseGrid(box, settings["level"], settings["basis"])


def grid_from(arrays: Arrays) -> Grid:
    """The grid that gave these arrays. Equal grids are one object while any is in use, as its tables take time."""
    own = {name: arrays[name] for name in _ARRAYS if name in arrays}
    digest = Record({}, own).digest
    if (grid := _alive.get(digest)) is None:
        grid = _alive[digest] = _built({name: array.copy() for name, array in own.items()})
    return grid


def _built(arrays: Arrays) -> Grid:
    if "degree" in arrays:
        return ChebyshevGrid(arrays["box"], int(arrays["degree"][0]), bool(arrays["degree"][1]))
    if "sides" in arrays:
        return TensorGrid(arrays["box"], list(arrays["sides"]))
    from gridsolve.approximation.sparse import SparseGrid

    return SparseGrid.from_arrays(arrays)


def terms_of(grid: Grid) -> int:
    return grid.terms if isinstance(grid, ChebyshevGrid) else len(grid)


def coefficients_of(interpolant: Any) -> Floats:
    """(terms, outputs), of polynomials or on a sparse grid."""
    return interpolant.coefficients if isinstance(interpolant, ChebyshevInterpolant) else interpolant.surpluses


def interpolant_of(grid: Any, coefficients: Floats) -> Interpolant:
    if isinstance(grid, ChebyshevGrid):
        return ChebyshevInterpolant(grid, coefficients)
    from gridsolve.approximation.sparse import SparseInterpolant

    return SparseInterpolant(grid, coefficients)


def finest_level(settings: Mapping[str, Any]) -> int:
    """The setting `max_level` or, where that is not set, six above `level`."""
    return settings["max_level"] or settings["level"] + 6


def refined(grid: Any, sizes: Floats, settings: Mapping[str, Any]) -> Grid:
    """With the children of each point whose size passes the threshold. It is `grid` itself if that adds none."""
    if isinstance(grid, ChebyshevGrid) or settings["threshold"] is None:
        return grid
    return grid.refine(sizes >= settings["threshold"], finest_level(settings))
