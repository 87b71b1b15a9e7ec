"""Writes a kernel as CUDA code in which one thread does all the stages of one node, repetition included.

The function is `run(nodes, outer rows, inner rows, (address, stride) of each input block, address of the outputs)`.
Blocks and outputs have one row an entry, so neighbouring threads read and write neighbouring words. Names reach the
source only as numbers.
"""

import math
from collections.abc import Mapping

from gridsolve.symbolic.graph import Graph
from gridsolve.worker.kernels.schedule import CONTROL_OUTPUTS, Stage, Varies, stages

_PRELUDE = """\
#define DOUBLE __longlong_as_double
#define BITS __double_as_longlong
#define ROOT_OF_HALF 0x3FE6A09E667F3BCD
typedef unsigned long long Word;

// The bits of x, moved so that the exponent changes at sqrt(1/2) and not at 1.
__device__ inline Word shifted(double x) { return (Word)BITS(x) + 0x3FF0000000000000 - ROOT_OF_HALF; }
__device__ inline double mantissa(double x) { return DOUBLE((shifted(x) & 0xFFFFFFFFFFFFF) + ROOT_OF_HALF); }
__device__ inline double exponent(double x) { return (int)(shifted(x) >> 52) - 1023; }
__device__ inline double two_to(double k) { return DOUBLE((Word)BITS(k + (4503599627370496.0 + 1023)) << 52); }

// The last of `count` ascending numbers from `start` that is at most x, or else the first.
__device__ inline double search(const double* table, long long start, long long count, double x) {
    for (; count > 1; count -= count / 2) start += table[start + count / 2] <= x ? count / 2 : 0;
    return start;
}
"""

_FORMS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "absolute": "fabs({})",
    "arctan": "atan({})",
    "less": "{} < {}",
    "less_equal": "{} <= {}",
    "equal": "{} == {}",
    "logical_and": "({} != 0) & ({} != 0)",
    "logical_or": "({} != 0) | ({} != 0)",
    "logical_not": "{} == 0",
    "where": "{} != 0 ? {} : {}",
}
"""Any other operation is the function of its name."""


def _number(value: float) -> str:
    if math.isfinite(value):
        return f"({value!r})"
    return "DOUBLE(0x7FF8000000000000)" if math.isnan(value) else f"({'-' * (value < 0)}DOUBLE(0x7FF0000000000000))"


class Source:
    """The `text` of one lowered graph. It reads `blocks`, and writes each of the `results` to its own rows."""

    def __init__(self, graph: Graph, varies: Mapping[str, Varies]) -> None:
        if graph.calls:
            raise ValueError(f"a GPU cannot call the Python function `{graph.calls[0]}`")
        self.graph, self.varies = graph, varies
        self.blocks = [name for name in graph.inputs if varies[name] is not Varies.BY_PASS]
        self.results: dict[str, slice] = {}
        self.rows: list[int] = []  # the instruction that each row of the outputs holds
        for name, positions in graph.outputs.items():
            if name not in CONTROL_OUTPUTS:
                self.results[name] = slice(len(self.rows), len(self.rows) + len(positions))
                self.rows += positions
        self._first_row = {k: row for row, k in reversed(list(enumerate(self.rows)))}
        parameters = [f"const long long {count}" for count in ("nodes", "outer_rows", "inner_rows")]
        for number in range(len(self.blocks)):
            parameters += [f"const double* __restrict__ block{number}", f"const long long stride{number}"]
        head = f'extern "C" __global__ void run({", ".join(parameters)}, double* __restrict__ out) {{'
        self.text = "\n".join([_PRELUDE, head, *self._body(), *self._copies(), "}", ""])

    def _copies(self) -> list[str]:
        """A loop fills rows that repeat another, as a Jacobian's do: thousands of stores are slow to compile."""
        pairs = [f"{{{row}, {self._first_row[k]}}}" for row, k in enumerate(self.rows) if row != self._first_row[k]]
        if not pairs:
            return []
        return [
            f"static const int copies[][2] = {{{', '.join(pairs)}}};",
            "#pragma unroll 1",
            f"for (int i = 0; i < {len(pairs)}; ++i)",
            "out[copies[i][0] * nodes + node] = out[copies[i][1] * nodes + node];",
        ]

    def _body(self) -> list[str]:
        outputs = self.graph.outputs
        stores = {k: f"out[{row} * nodes + node] = {self._value(k)};" for k, row in self._first_row.items()}
        lines: dict[Stage, list[str]] = {stage: [] for stage in Stage}
        for k, stage in enumerate(stages(self.graph, self.varies)):
            op, args, data = self.graph.instructions[k]
            operands = list(map(self._value, args))
            if op == "total":
                lines[Stage.BEFORE].append(f"double v{k} = 0;")
                lines[Stage.SUMMED].append(f"v{k} += {operands[0]};")
            elif op in ("lookup", "search"):
                table, rest = f"block{self.blocks.index(self.graph.instructions[args[0]].data[0])}", operands[1:]
                found = (
                    f"{table}[(long long){rest[0]} + {data}]"
                    if op == "lookup"
                    else f"search({table}, {', '.join(rest)})"
                )
                lines[stage].append(f"const double v{k} = {found};")
            elif op not in ("constant", "input"):
                lines[stage].append(f"const double v{k} = {_FORMS.get(op, op + '({})').format(*operands)};")
            if k in stores and (stage == Stage.ONCE or "done" not in outputs):  # at once, which frees its register
                lines[stage].append(stores.pop(k))

        body = [
            "const long long node = (long long)blockIdx.x * blockDim.x + threadIdx.x;",
            "if (node >= nodes) return;",
            *lines[Stage.ONCE],
            *(f"double state{i} = {self._value(k)};" for i, k in enumerate(outputs.get("start", ()))),
        ]
        one_pass = lines[Stage.BEFORE]
        if lines[Stage.SUMMED]:
            for row in ("outer", "inner"):
                one_pass += ["#pragma unroll 1", f"for (long long {row} = 0; {row} < {row}_rows; ++{row}) {{"]
            one_pass += [*lines[Stage.SUMMED], "}", "}"]
        one_pass += lines[Stage.AFTER]
        if "done" not in outputs:
            return body + one_pass
        return [
            *body,
            "while (true) {",
            *one_pass,
            f"if ({self._value(outputs['done'][0])} != 0) {{",
            *stores.values(),
            "break;",
            "}",
            # In two steps, since the next state may be the present one in another order.
            *(f"const double next{i} = {self._value(k)};" for i, k in enumerate(outputs["next"])),
            *(f"state{i} = next{i};" for i in range(len(outputs["next"]))),
            "}",
        ]

    def _value(self, k: int) -> str:
        op, _, data = self.graph.instructions[k]
        if op != "input":
            return _number(data) if op == "constant" else f"v{k}"
        name, entry = data
        if (varies := self.varies[name]) is Varies.BY_PASS:
            return f"state{entry}"
        number = self.blocks.index(name)
        if varies is Varies.BY_NODE:
            return f"block{number}[{entry} * nodes + node]"
        row = {Varies.NEVER: "0", Varies.BY_OUTER_ROW: "outer", Varies.BY_INNER_ROW: "inner"}.get(varies)
        row = row or f"((long long){self._value(len(self.graph.instructions) - 1)} * outer_rows + outer)"
        return f"block{number}[{row} * stride{number} + {entry}]"
