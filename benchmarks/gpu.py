"""The GPU against this machine's CPU.

An evaluation is the best of four, with the points and results already on the device, against one core. A solve is the
second on each device, so that neither compiles, against all cores.
"""

import timeit
from typing import Any

import numpy as np
from table import Row, Skipped, main
from whole_solve import cold_solve

import gridsolve as gs
from gridsolve.errors import WorkerError
from gridsolve.worker.kernels.cuda.gpu import open_gpu
from gridsolve.worker.kernels.device import CPU, Device

SOLVES = {"growth": {}, "portfolio": {}, "irbc": {"countries": 4, "level": 5}, "olg": {}}
SMALL_SOLVES = {"growth": {"sectors": 2}, "irbc": {"level": 3}}


def evaluation_seconds(device: Device, function: gs.SparseInterpolant, x: np.ndarray, slopes: int) -> float:
    """With the points and results on the device, as in a Newton step."""
    points, there = device.put(x.T.copy()).T, device.interpolant(function)
    values = device.put(np.zeros((function.surpluses.shape[1], len(x)))).T
    gradients = device.put(np.zeros((slopes, x.shape[1], len(x)))).transpose(2, 0, 1) if slopes else None

    def run() -> None:
        there.evaluate(points, values, gradients)
        device.get(values[0])  # a launch returns at once, and this waits for its end

    return min(timeit.repeat(run, number=1, repeat=4))


def evaluation_row(gpu: Device, dimensions: int, level: int, outputs: int, slopes: int, count: int) -> Row:
    rng, grid = np.random.default_rng(0), gs.SparseGrid([(0, 1)] * dimensions, level)
    function, x = gs.SparseInterpolant(grid, rng.normal(size=(len(grid), outputs))), rng.random((count, dimensions))
    ours, cpu = (evaluation_seconds(device, function, x, slopes) / count for device in (gpu, CPU))
    what = f"{dimensions} dimensions, {len(grid):,} points, {outputs} outputs, {slopes} with gradients"
    return Row(f"GPU evaluation: {what}", f"{ours * 1e6:.3g} µs", f"one core: {cpu * 1e6:.3g} µs", f"{cpu / ours:.3g}")


def solve_row(model: str, settings: dict[str, Any]) -> Row:
    """The second solve on each device, so that neither compiles."""
    seconds, stored = {}, {}
    for device in ("cpu", "cpu", "cuda", "cuda"):
        with cold_solve(model, settings, "--device", device, compiled=True) as measured:
            seconds[device], paths = measured.seconds, gs.load(measured.run).simulate(2, paths=100, seed=0)
            stored[device] = np.array([column.to_numpy() for column in paths.columns])
    return Row(
        f"GPU solve: `{' '.join([model, *(f'{name}={value}' for name, value in settings.items())])}`",
        f"{seconds['cuda']:.1f} s, within {np.abs(stored['cuda'] - stored['cpu']).max():.0e} of the CPU",
        f"all cores: {seconds['cpu']:.1f} s",
        f"{seconds['cpu'] / seconds['cuda']:.3g}",
    )


def rows(quick: bool) -> list[Row]:
    """Sparse-grid evaluation, and whole solves, on the first GPU."""
    try:
        gpu = open_gpu()
    except WorkerError:
        raise Skipped("this machine has no GPU, or no CuPy.") from None
    sizes = [(8, 4, 9, 9, 512)] if quick else [(8, 5, 9, 9, 2**17), (59, 3, 118, 0, 2**15), (59, 3, 118, 59, 2**13)]
    return [
        *(evaluation_row(gpu, *size) for size in sizes),
        *(solve_row(*case) for case in (SMALL_SOLVES if quick else SOLVES).items()),
    ]


if __name__ == "__main__":
    main(rows)
