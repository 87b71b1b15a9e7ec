"""Where a run goes. A run.toml, or the run's last master, leaves a standing choice that arguments override."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import NotRequired, TypedDict, cast

from gridsolve.arrays import Json
from gridsolve.submit.backend import Backend
from gridsolve.submit.backends import by_name, resolve

BackendLike = str | Backend | Executor | None

POOLS = ("htcondor", "pilots")


class Standing(TypedDict):
    """A back end by name, as a run's manifest holds it."""

    name: str
    options: Mapping[str, object]
    pool: NotRequired[Mapping[str, object]]
    """Beside a back end that is no pool, the options that wait for a run that names one."""


LOCAL = Standing(name="local", options={})


def from_file(name: str, workers: int | None, pool: Mapping[str, object]) -> Standing:
    count = {} if workers is None else {"workers": workers}
    if name == "local":
        return {"name": name, "options": count, "pool": {**count, **pool}}
    return {"name": name, "options": {**count, **pool}}


def choose(backend: BackendLike, workers: int | None, standing: Standing | Json) -> tuple[Backend, Standing]:
    """The back end, and the standing choice for a later resume."""
    standing = cast(Standing, standing)  # A manifest holds it as JSON.
    if not isinstance(backend, str | None):
        made = resolve(backend, workers)
        if made.name == "local":
            return made, choose("local", None, standing)[1]
        return made, {"name": made.name, "options": made.keywords()} if hasattr(made, "keywords") else standing
    name = backend or standing["name"]
    pool = standing["options"] if standing["name"] in POOLS else standing.get("pool", {})
    if name == standing["name"]:
        options = dict(standing["options"])
    elif name in POOLS:
        options = {key: value for key, value in pool.items() if key != "lifetime" or name == "pilots"}
    else:
        options = {}
    if workers is not None:
        options["workers"] = workers
    chosen = Standing(name=name, options=options)
    if pool and name not in POOLS:
        chosen["pool"] = pool
    return by_name(name, options), chosen
