"""Where a worker computes. The solvers are written once, in NumPy calls that follow their arrays to the device."""

from collections.abc import Mapping
from typing import TypeVar

from gridsolve.approximation.basis import Interpolant
from gridsolve.symbolic.graph import Graph
from gridsolve.worker.kernels.kernel import Kernel

Array = TypeVar("Array")


class Device:
    """The CPU, and what any other device provides."""

    numbers_at_once = 2**19
    """A good size for the largest temporary array. Here it should stay near the cache."""

    def kernel(self, graph: Graph) -> Kernel:
        """It takes blocks from the host or the device, and leaves its outputs on the device."""
        return Kernel(graph)

    def interpolant(self, interpolant: Interpolant) -> Interpolant:
        """The same function, with an `evaluate` for arrays on the device."""
        return interpolant

    def put(self, array: Array) -> Array:
        """The array on the device, where it may be already."""
        return array

    def get(self, array: Array) -> Array:
        """The array on the host."""
        return array

    def put_all(self, blocks: Mapping[str, Array]) -> dict[str, Array]:
        return {name: self.put(block) for name, block in blocks.items()}

    def get_all(self, blocks: Mapping[str, Array]) -> dict[str, Array]:
        return {name: self.get(block) for name, block in blocks.items()}


CPU = Device()
