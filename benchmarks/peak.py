"""What one core of this machine can do at most, so that a kernel's speed can be given as a share of it.

Arithmetic is timed on independent multiply-adds in registers, each of which counts as two operations. Bandwidth counts
the bytes read and written in a copy of an array far larger than the caches. Each is the best of five, in CPU time.
"""

import time
from collections.abc import Callable
from functools import cache

import numpy as np
from table import Row, main

from gridsolve.worker.kernels import machine_code
from gridsolve.worker.kernels.llvm import LANES

_CHAINS = 12
"""Independent sums: enough to hide a multiply-add's latency, and few enough to stay in registers."""

_ROUNDS = 10**7
_ARRAY_BYTES = 2**28
"""Far larger than a cache."""

_REPEATS = 5
_V = f"<{LANES} x double>"


def _least_seconds(run: Callable[[], object]) -> float:
    times = []
    for _ in range(_REPEATS):
        began = time.thread_time()
        run()
        times.append(time.thread_time() - began)
    return min(times)


def _multiply_adds() -> str:
    """LLVM source for `_ROUNDS` rounds of x = x * a + a on each chain. The argument holds a, then each x."""
    chains = range(1, _CHAINS + 1)
    lines = ["define void @run(ptr %at) {", "entry:", f"%a = load {_V}, ptr %at, align 8"]
    lines += [f"%at{k} = getelementptr {_V}, ptr %at, i64 {k}\n%s{k} = load {_V}, ptr %at{k}, align 8" for k in chains]
    lines += ["br label %loop", "loop:", "%round = phi i64 [0, %entry], [%next, %loop]"]
    lines += [f"%x{k} = phi {_V} [%s{k}, %entry], [%y{k}, %loop]" for k in chains]
    lines += [f"%p{k} = fmul contract {_V} %x{k}, %a\n%y{k} = fadd contract {_V} %p{k}, %a" for k in chains]
    lines += ["%next = add i64 %round, 1", f"%more = icmp slt i64 %next, {_ROUNDS}"]
    lines += ["br i1 %more, label %loop, label %end", "end:"]
    lines += [f"store {_V} %y{k}, ptr %at{k}, align 8" for k in chains]
    return "\n".join([*lines, "ret void", "}"])


@cache
def peak_flops() -> float:
    """Double-precision operations a second on one core, at the kernels' vector width. A multiply-add counts as two."""
    run, numbers = machine_code.load(_multiply_adds()), np.full((_CHAINS + 1, LANES), 0.5)
    return 2 * _CHAINS * LANES * _ROUNDS / _least_seconds(lambda: run(numbers.ctypes.data))


@cache
def peak_bandwidth() -> float:
    """Bytes a second between one core and main memory, read and written together, in a copy of a large array."""
    source, target = np.ones(_ARRAY_BYTES // 8), np.ones(_ARRAY_BYTES // 8)
    return 2 * _ARRAY_BYTES / _least_seconds(lambda: np.copyto(target, source))


def rows(quick: bool) -> list[Row]:
    """The peak arithmetic and memory bandwidth of one core."""
    return [
        Row(f"Peak arithmetic of one core: multiply-adds on {LANES} doubles", f"{peak_flops() / 1e9:.1f} GFLOP/s"),
        Row("Memory bandwidth of one core: a copy of a large array", f"{peak_bandwidth() / 1e9:.1f} GB/s"),
    ]


if __name__ == "__main__":
    main(rows)
