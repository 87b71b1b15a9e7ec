"""Writes a kernel as LLVM code in which every value is a vector of LANES nodes.

A block of nodes is copied into a workspace that stays in the first cache, the stages run on it, and the outputs
are copied out. A long stage is cut into functions that pass values through the workspace, because LLVM's time
grows faster than a function's length. Every node sees the same instructions, so its result does not depend on
its neighbours.

The entry point is `void run(int64 *frame)`. The frame holds the counts of nodes, outer rows and inner rows, the
workspace's address, then (address, stride) for each input block, then the address of each output and callback.
A callback is `void f(double *given, int64 arguments, double *taken, int64 results, int64 lanes)`.
"""

import struct
from collections.abc import Mapping

from gridsolve.processor import vector_doubles
from gridsolve.symbolic.graph import Graph
from gridsolve.symbolic.operations import CONDITIONS
from gridsolve.worker.kernels.schedule import CONTROL_OUTPUTS, Stage, Varies, postponed, stages

LANES = vector_doubles()
_FUNCTION_LENGTH = 1200

_V, _M, _I = f"<{LANES} x double>", f"<{LANES} x i1>", f"<{LANES} x i64>"
_J, _P = f"<{LANES} x i32>", f"<{LANES} x ptr>"
_GATHER = f"call {_V} @llvm.masked.gather.v{LANES}f64.v{LANES}p0({_P} {{}}, i32 8, {_M} splat (i1 true), {_V} poison)"
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
_INTRINSICS = {"absolute": "fabs", "floor": "floor", "sqrt": "sqrt"}
_C_LIBRARY = {name: name for name in ("expm1", "log1p", "sin", "cos", "tanh", "erfc")} | {"arctan": "atan"}
_SIGNATURE = "(ptr noalias %work, ptr noalias %frame, i64 %outer, i64 %inner)"


def _bits(number: float) -> int:
    return struct.unpack("<q", struct.pack("<d", number))[0]


def _number(value: float) -> str:
    return f"splat (double 0x{_bits(value) % 2**64:016X})"


def _loop(name: str, after: str, count: str, body: str, step: int = 1) -> str:
    """Runs `body` with %name = 0, step, ... below `count`, and at least once. `after` is the label before it."""
    return f"""br label %{name}.top
{name}.top:
%{name} = phi i64 [0, %{after}], [%{name}.next, %{name}.end]
{body}
br label %{name}.end
{name}.end:
%{name}.next = add i64 %{name}, {step}
%{name}.more = icmp slt i64 %{name}.next, {count}
br i1 %{name}.more, label %{name}.top, label %{name}.done
{name}.done:"""


def _row_function(name: str, body: str) -> str:
    """A function that runs `body` on each of `rows` workspace slots, and the matching row of some memory."""
    addresses = f"""%slot = getelementptr {_V}, ptr %slots, i64 %row
%offset = mul i64 %row, %stride
%there = getelementptr double, ptr %memory, i64 %offset
"""
    head = f"define internal void @{name}(ptr %slots, ptr %memory, i64 %stride, i64 %rows, {_M} %mask) noinline"
    return f"{head} {{\nentry:\n{_loop('row', 'entry', '%rows', addresses + body)}\nret void\n}}"


# Lanes past the last node repeat the block's first, so that they finish when it does and call nothing wild.
_LOAD = f"""%first = load double, ptr %there
%one = insertelement {_V} poison, double %first, i64 0
%spare = shufflevector {_V} %one, {_V} poison, <{LANES} x i32> zeroinitializer
%value = call {_V} @llvm.masked.load.v{LANES}f64.p0(ptr %there, i32 8, {_M} %mask, {_V} %spare)
store {_V} %value, ptr %slot"""
# A masked store takes a dozen cycles on some processors, so only a block with spare lanes uses it.
_STORE = f"""%value = load {_V}, ptr %slot
%bits = bitcast {_M} %mask to i{LANES}
%full = icmp eq i{LANES} %bits, -1
br i1 %full, label %whole, label %part
whole:
store {_V} %value, ptr %there, align 8
br label %row.end
part:
call void @llvm.masked.store.v{LANES}f64.p0({_V} %value, ptr %there, i32 8, {_M} %mask)"""
_UPDATE = f"""%new = load {_V}, ptr %slot
%old = load {_V}, ptr %there
%value = select {_M} %mask, {_V} %new, {_V} %old
store {_V} %value, ptr %there"""


def _each_lane(lines: str) -> str:
    return "\n".join(lines.format(k=k, before=k - 1) for k in range(LANES))


# The last of `count` ascending numbers from `start` that is at most x, or else the first. It halves without branching,
# in each lane by itself, since each step waits for the last and a gather takes three times as long as a load.
_SEARCH = "\n".join(
    [
        f"define internal {_V} @search(ptr %table, {_J} %start, i32 %count, {_V} %x) noinline {{\nentry:",
        _each_lane(f"%x{{k}} = extractelement {_V} %x, i64 {{k}}\n%start{{k}} = extractelement {_J} %start, i64 {{k}}"),
        "br label %top\ntop:",
        _each_lane("%base{k} = phi i32 [%start{k}, %entry], [%moved{k}, %halve]"),
        "%length = phi i32 [%count, %entry], [%rest, %halve]",
        "%more = icmp sgt i32 %length, 1\nbr i1 %more, label %halve, label %done\nhalve:",
        "%half = lshr i32 %length, 1\n%rest = sub i32 %length, %half",
        _each_lane(
            "%middle{k} = add i32 %base{k}, %half\n%place{k} = zext i32 %middle{k} to i64\n"
            "%there{k} = getelementptr double, ptr %table, i64 %place{k}\n%number{k} = load double, ptr %there{k}\n"
            "%passed{k} = fcmp ole double %number{k}, %x{k}\n"
            "%moved{k} = select i1 %passed{k}, i32 %middle{k}, i32 %base{k}, !unpredictable !{{}}"
        ),
        f"br label %top\ndone:\n%found-1 = freeze {_J} poison",
        _each_lane(f"%found{{k}} = insertelement {_J} %found{{before}}, i32 %base{{k}}, i64 {{k}}"),
        f"%found = sitofp {_J} %found{LANES - 1} to {_V}\nret {_V} %found\n}}",
    ]
)
_PRELUDE = "\n".join(
    [
        f"declare {_V} @llvm.masked.gather.v{LANES}f64.v{LANES}p0({_P}, i32, {_M}, {_V})",
        _SEARCH,
        *(f"declare {_V} @llvm.{name}.v{LANES}f64({_V})" for name in _INTRINSICS.values()),
        *(f"declare double @{name}(double)" for name in _C_LIBRARY.values()),
        f"declare {_V} @llvm.masked.load.v{LANES}f64.p0(ptr, i32, {_M}, {_V})",
        f"declare void @llvm.masked.store.v{LANES}f64.p0({_V}, ptr, i32, {_M})",
        _row_function("load_rows", _LOAD),
        _row_function("store_rows", _STORE),
        _row_function("update_rows", _UPDATE),
    ]
)


class Program:
    """The source `text` of one graph, which needs a workspace of `slots` vectors."""

    def __init__(self, graph: Graph, varies: Mapping[str, Varies]) -> None:
        self.graph, self.varies = graph, varies
        self.blocks = [name for name in graph.inputs if varies[name] is not Varies.BY_PASS]
        self.results = [name for name in graph.outputs if name not in CONTROL_OUTPUTS]
        self.slots = 0
        self.input_slot = {
            name: self._reserve(len(graph.outputs["start"]) if varies[name] is Varies.BY_PASS else size)
            for name, size in graph.inputs.items()
            if varies[name] in (Varies.BY_NODE, Varies.BY_PASS)
        }
        self.output_slot = {name: self._reserve(len(rows)) for name, rows in graph.outputs.items() if name != "start"}
        if "start" in graph.outputs:
            self.output_slot["start"] = self.input_slot["state"]
        self.home: dict[int, int] = {}  # the slot of each value that is needed outside its own function
        self.stores: dict[int, list[int]] = {}
        self.calls: dict[Stage, list[str]] = {stage: [] for stage in Stage}
        functions = self._functions()
        self.text = "\n".join([_PRELUDE, *functions, self._driver()])

    def _reserve(self, count: int) -> int:
        self.slots += count
        return self.slots - count

    def frame_entry(self, block: str) -> int:
        return 4 + 2 * self.blocks.index(block)

    def callback_entry(self, name: str) -> int:
        return 4 + 2 * len(self.blocks) + len(self.results) + self.graph.calls.index(name)

    def _functions(self) -> list[str]:
        instructions = self.graph.instructions
        work: dict[Stage, list[int]] = {stage: [] for stage in Stage}
        stage_of = postponed(self.graph, stages(self.graph, self.varies))
        for k, (op, args, data) in enumerate(instructions):
            if op == "total":
                self.home[k] = self._reserve(1)
            elif op == "call":
                self.home[k] = self._reserve(data[1] + len(args))
            elif op == "item":
                self.home[k] = self.home[args[0]] + data
            elif op == "input" and data[0] in self.input_slot:
                self.home[k] = self.input_slot[data[0]] + data[1]
            if op not in ("constant", "input", "item"):
                work[Stage.SUMMED if op == "total" else stage_of[k]].append(k)
        pieces = [
            (stage, members[at : at + _FUNCTION_LENGTH])
            for stage, members in work.items()
            for at in range(0, max(len(members), 1), _FUNCTION_LENGTH)
        ]
        piece_of = {k: number for number, (_, members) in enumerate(pieces) for k in members}
        for k, number in piece_of.items():
            for arg in instructions[k].args:
                if arg not in self.home and piece_of.get(arg, number) != number:
                    self.home[arg] = self._reserve(1)
                    self.stores[arg] = [self.home[arg]]
        # An output that no function computes, such as an input or a total, is copied at the end of its stage.
        copies: dict[Stage, list[tuple[int, int]]] = {stage: [] for stage in Stage}
        for name, positions in self.graph.outputs.items():
            for slot, k in enumerate(positions, self.output_slot[name]):
                if k in piece_of and instructions[k].op != "total":
                    self.stores.setdefault(k, []).append(slot)
                else:
                    copies[stage_of[k]].append((k, slot))
        texts = []
        for number, (stage, members) in enumerate(pieces):
            function = _Function(self)
            for k in members:
                function.compute(k)
            if number + 1 == len(pieces) or pieces[number + 1][0] != stage:
                for k, slot in copies[stage]:
                    function.store(function.value(k), slot)
            if function.lines:
                body = "\n".join(function.lines)
                texts.append(f"define internal void @piece{number}{_SIGNATURE} noinline {{\n{body}\nret void\n}}")
                rows = "i64 %outer, i64 %inner" if stage == Stage.SUMMED else "i64 0, i64 0"
                self.calls[stage].append(f"call void @piece{number}(ptr %work, ptr %frame, {rows})")
        return texts

    def _driver(self) -> str:
        code = _Function(self)
        nodes, outer, inner = (code.frame(k, "i64") for k in range(3))
        code.lines.append(f"%work = load ptr, ptr {code.emit('getelementptr i64, ptr %frame, i64 3')}")
        head = code.take()

        def rows(function: str, slot: int, count: int, entry: int, stride: str) -> None:
            memory = code.emit(f"getelementptr double, ptr {code.frame(entry, 'ptr')}, i64 %node")
            where = f"ptr {code.slot(slot)}, ptr {memory}"
            code.lines.append(f"call void @{function}({where}, i64 {stride}, i64 {count}, {_M} {present})")

        left = code.broadcast(code.emit(f"sub i64 {nodes}, %node"), "i64")
        present = code.emit(f"icmp slt {_I} <{', '.join(f'i64 {k}' for k in range(LANES))}>, {left}")
        for name in self.blocks:
            if self.varies[name] is Varies.BY_NODE:
                entry = self.frame_entry(name)
                rows("load_rows", self.input_slot[name], self.graph.inputs[name], entry, code.frame(entry + 1, "i64"))
        code.lines += [*self.calls[Stage.ONCE], "br label %pass", "pass:", *self.calls[Stage.BEFORE]]
        if self.calls[Stage.SUMMED]:
            for k, instruction in enumerate(self.graph.instructions):
                if instruction.op == "total":
                    code.store("zeroinitializer", self.home[k])
            body = _loop("inner", "outer.top", inner, "\n".join(self.calls[Stage.SUMMED]))
            code.lines.append(_loop("outer", "pass", outer, body))
        code.lines += self.calls[Stage.AFTER]
        if "done" in self.graph.outputs:
            # A node that is done keeps its state, so further passes give it the same outputs again.
            going = code.emit(f"fcmp oeq {_V} {code.load(self.output_slot['done'])}, zeroinitializer")
            any_going = code.emit(f"icmp ne i{LANES} {code.emit(f'bitcast {_M} {going} to i{LANES}')}, 0")
            code.lines += [f"br i1 {any_going}, label %again, label %finish", "again:", *self.calls[Stage.AGAIN]]
            where = f"ptr {code.slot(self.output_slot['next'])}, ptr {code.slot(self.input_slot['state'])}"
            count = len(self.graph.outputs["next"])
            code.lines += [f"call void @update_rows({where}, i64 {LANES}, i64 {count}, {_M} {going})"]
            code.lines += ["br label %pass", "finish:"]
        for entry, name in enumerate(self.results, 4 + 2 * len(self.blocks)):
            if self.graph.outputs[name]:
                rows("store_rows", self.output_slot[name], len(self.graph.outputs[name]), entry, nodes)
        loop = _loop("node", "entry", nodes, code.take(), LANES)
        return f"define void @run(ptr %frame) {{\nentry:\n{head}\n{loop}\nret void\n}}"


class _Function:
    """The lines of one function, with the values that it already holds."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.lines: list[str] = []
        self.count = 0
        self.values: dict[int, str] = {}
        self.masks: dict[int, str] = {}
        self.addresses: dict[str, str] = {}

    def take(self) -> str:
        text, self.lines = "\n".join(self.lines), []
        return text

    def emit(self, text: str) -> str:
        self.count += 1
        self.lines.append(f"%v{self.count} = {text}")
        return f"%v{self.count}"

    def slot(self, slot: int) -> str:
        return self.emit(f"getelementptr inbounds {_V}, ptr %work, i64 {slot}")

    def load(self, slot: int) -> str:
        return self.emit(f"load {_V}, ptr {self.slot(slot)}")

    def store(self, value: str, slot: int) -> None:
        self.lines.append(f"store {_V} {value}, ptr {self.slot(slot)}")

    def frame(self, entry: int, kind: str) -> str:
        return self.emit(f"load {kind}, ptr {self.emit(f'getelementptr i64, ptr %frame, i64 {entry}')}")

    def broadcast(self, scalar: str, kind: str = "double") -> str:
        wide = f"<{LANES} x {kind}>"
        first = self.emit(f"insertelement {wide} poison, {kind} {scalar}, i64 0")
        return self.emit(f"shufflevector {wide} {first}, {wide} poison, <{LANES} x i32> zeroinitializer")

    def value(self, k: int) -> str:
        if k not in self.values:
            op, _, data = self.program.graph.instructions[k]
            if op == "constant":
                return _number(data)
            if k in self.masks:
                self.values[k] = self.emit(f"select {_M} {self.masks[k]}, {_V} {_number(1.0)}, {_V} zeroinitializer")
            elif k in self.program.home:
                self.values[k] = self.load(self.program.home[k])
            elif self.program.varies[data[0]] is Varies.BY_GROUP_AND_OUTER_ROW:
                self.values[k] = self._gathered(self._block(data[0]), data[1])
            else:
                address = self.emit(f"getelementptr double, ptr {self._block(data[0])}, i64 {data[1]}")
                self.values[k] = self.broadcast(self.emit(f"load double, ptr {address}"))
        return self.values[k]

    def _block(self, name: str) -> str:
        """The address of a block that all nodes share, of a table's current row, or of that row for each lane."""
        if name not in self.addresses:
            entry, varies = self.program.frame_entry(name), self.program.varies[name]
            self.addresses[name] = self.frame(entry, "ptr")
            if varies is not Varies.NEVER:
                row, stride = "inner" if varies is Varies.BY_INNER_ROW else "outer", self.frame(entry + 1, "i64")
                offset = self.emit(f"mul i64 %{row}, {stride}")
                self.addresses[name] = self.emit(f"getelementptr double, ptr {self.addresses[name]}, i64 {offset}")
            if varies is Varies.BY_GROUP_AND_OUTER_ROW:
                length = self.emit(f"mul i64 {self.frame(1, 'i64')}, {stride}")
                table = self.emit(f"trunc i64 {length} to i32")
                group = self._whole(len(self.program.graph.instructions) - 1)
                offsets = self.emit(f"mul {_J} {group}, {self.broadcast(table, 'i32')}")
                self.addresses[name] = self.emit(f"getelementptr double, ptr {self.addresses[name]}, {_J} {offsets}")
        return self.addresses[name]

    def _whole(self, k: int) -> str:
        return self.emit(f"fptosi {_V} {self.value(k)} to {_J}")

    def _gathered(self, addresses: str, offset: int) -> str:
        return self.emit(_GATHER.format(self.emit(f"getelementptr double, {_P} {addresses}, i64 {offset}")))

    def _from_table(self, op: str, args: tuple[int, ...], offset: int) -> str:
        """See symbolic/lookups.py."""
        table, position = self._block(self.program.graph.instructions[args[0]].data[0]), self._whole(args[1])
        if op == "lookup":
            return self._gathered(self.emit(f"getelementptr double, ptr {table}, {_J} {position}"), offset)
        count = self.emit(f"extractelement {_J} {self._whole(args[2])}, i64 0")
        return self.emit(f"call {_V} @search(ptr {table}, {_J} {position}, i32 {count}, {_V} {self.value(args[3])})")

    def mask(self, k: int) -> str:
        if k not in self.masks:
            self.masks[k] = self.emit(f"fcmp une {_V} {self.value(k)}, zeroinitializer")
        return self.masks[k]

    def compute(self, k: int) -> None:
        op, args, data = self.program.graph.instructions[k]
        if op == "total":
            home = self.program.home[k]
            self.store(self.emit(f"fadd contract {_V} {self.load(home)}, {self.value(args[0])}"), home)
        elif op == "call":
            results = self.program.home[k]
            for slot, arg in enumerate(args, results + data[1]):
                self.store(self.value(arg), slot)
            function = self.frame(self.program.callback_entry(data[0]), "ptr")
            given, taken = self.slot(results + data[1]), self.slot(results)
            blocks = f"ptr {given}, i64 {len(args)}, ptr {taken}, i64 {data[1]}"
            self.lines.append(f"call void {function}({blocks}, i64 {LANES})")
        elif op in ("lookup", "search"):
            self.values[k] = self._from_table(op, args, data)
        elif op in CONDITIONS:
            self.masks[k] = self.emit(self._condition(op, args))
        elif op == "where":
            self.values[k] = self.emit(
                f"select {_M} {self.mask(args[0])}, {_V} {self.value(args[1])}, {_V} {self.value(args[2])}"
            )
        else:
            self.values[k] = self._arithmetic(op, *map(self.value, args))
        for slot in self.program.stores.get(k, ()):
            self.store(self.value(k), slot)

    def _condition(self, op: str, args: tuple[int, ...]) -> str:
        if op in _COMPARISONS:
            return f"fcmp {_COMPARISONS[op]} {_V} {self.value(args[0])}, {self.value(args[1])}"
        if op == "logical_not":
            return f"xor {_M} {self.mask(args[0])}, splat (i1 true)"
        return f"{op.removeprefix('logical_')} {_M} {self.mask(args[0])}, {self.mask(args[1])}"

    def _arithmetic(self, op: str, a: str, b: str = "") -> str:
        if op in _ARITHMETIC:
            return self.emit(f"{_ARITHMETIC[op]} contract {_V} {a}, {b}")
        if op == "negative":
            return self.emit(f"fneg contract {_V} {a}")
        if op in _INTRINSICS:
            return self.emit(f"call {_V} @llvm.{_INTRINSICS[op]}.v{LANES}f64({_V} {a})")
        if op in _C_LIBRARY:
            result = "poison"
            for lane in range(LANES):
                operand = self.emit(f"extractelement {_V} {a}, i64 {lane}")
                scalar = self.emit(f"call double @{_C_LIBRARY[op]}(double {operand})")
                result = self.emit(f"insertelement {_V} {result}, double {scalar}, i64 {lane}")
            return result
        return self._on_bits(op, a)

    def _on_bits(self, op: str, a: str) -> str:
        """Adding 2^52 to a whole number puts it in the low bits, which converts without an instruction for it."""

        def integer(instruction: str, left: str, right: int) -> str:
            return self.emit(f"{instruction} {_I} {left}, splat (i64 {right})")

        def as_double(bits: str) -> str:
            return self.emit(f"bitcast {_I} {bits} to {_V}")

        if op == "two_to":
            biased = self.emit(f"fadd {_V} {a}, {_number(2.0**52 + 1023)}")
            return as_double(integer("shl", self.emit(f"bitcast {_V} {biased} to {_I}"), 52))
        shifted = integer("add", self.emit(f"bitcast {_V} {a} to {_I}"), _bits(1.0) - _bits(0.5**0.5))
        if op == "mantissa":
            return as_double(integer("add", integer("and", shifted, 2**52 - 1), _bits(0.5**0.5)))
        biased = as_double(integer("or", integer("lshr", shifted, 52), _bits(2.0**52)))
        return self.emit(f"fsub {_V} {biased}, {_number(2.0**52 + 1023)}")
