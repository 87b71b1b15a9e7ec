"""A run's numerical settings and options, typed."""

from dataclasses import dataclass, fields

from gridsolve.approximation.basis import GridSettings
from gridsolve.arrays import Json

DEFAULT_ACCURACY = 1e-3


@dataclass(frozen=True)
class Options:
    """The arguments of `solve` that a run keeps, so that a resume elsewhere gives the same bits."""

    solver: str = "newton"
    rescue: str = "scipy"
    device: str = "cpu"
    accuracy: float | None = None
    budget: float = 1.0

    @property
    def target(self) -> float:
        return self.accuracy or DEFAULT_ACCURACY


@dataclass(frozen=True)
class Settings:
    grid: GridSettings
    given: frozenset[str] | None
    """The names of the settings that the user fixed, or None in a run of format 1, which did not record them."""

    tolerance: float
    max_iterations: int
    horizon: int | None = None
    batch: int | None = None
    starts: int = 1
    howard: bool = False
    anderson: bool = False
    damping: float = 0.0

    @staticmethod
    def of(meta: Json, own: tuple[str, ...]) -> "Settings":
        """`own` names those that this kind of model has beside the common ones. Any other may be a parameter."""
        stored = meta["settings"]
        names = {"approximation", "degree", "stretch", "level", "basis", "threshold", "max_level", *own}
        grid = {entry.name: stored[entry.name] for entry in fields(GridSettings) if entry.name in names}
        rest = {name: stored[name] for name in ("tolerance", "max_iterations", "batch", *own) if name not in grid}
        given = frozenset(meta["given"]) if "given" in meta else None
        return Settings(GridSettings(**grid, sides=meta.get("sides")), given, **rest)
