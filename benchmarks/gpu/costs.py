"""Kernel launches, memory traffic and arithmetic, read from the text of a compiled program."""

import math
import re
from typing import NamedTuple

import numpy as np

_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z0-9-]*)\((.*?)\)(, .*)?$")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_LAUNCHES = {"fusion", "custom-call", "copy", "sort"}
_SLICES = {"slice", "dynamic-slice", "gather"}
_ARITHMETIC = {"add", "subtract", "multiply", "negate", "abs", "maximum", "minimum", "select"}
_SLOW = {"divide", "sqrt", "rsqrt", "log", "log-plus-one", "exponential", "power", "erf", "tanh"}
_SLOW_FLOPS = 20


class Cost(NamedTuple):
    launches: float
    bytes: float
    flops: float


class _Instruction(NamedTuple):
    shape: str
    operation: str
    operands: list[str]
    attributes: str

    @property
    def sizes(self) -> list[tuple[int, int]]:
        """The entries and the bytes of each result."""
        found = [(bits or 8, _entries(sides)) for bits, sides in _ARRAY.findall(self.shape)]
        return [(entries, entries * int(bits) // 8) for bits, entries in found]

    @property
    def bytes(self) -> int:
        return sum(size for _, size in self.sizes)

    def called(self, *keys: str) -> list[str]:
        lists = re.findall(rf"\b(?:{'|'.join(keys)})=(\{{.*?\}}|%[^,\s]+)", self.attributes)
        return _names(" ".join(lists))


Body = dict[str, _Instruction]


def cost_of(text: str, unknown_trips: int = 1) -> Cost:
    """Return the cost of one call, if each loop of unknown length runs ``unknown_trips`` times.

    A conditional costs as much as its dearest branch.
    """
    bodies = _parse(text)

    def total(name: str) -> np.ndarray:
        return sum((own(each, bodies[name]) for each in bodies[name].values()), np.zeros(3))

    def own(step: _Instruction, body: Body) -> np.ndarray:
        if step.operation == "while":
            known = re.search(r"known_trip_count\W+n\W+(\d+)", step.attributes)
            return total(*step.called("body")) * (int(known[1]) if known else unknown_trips)
        if step.operation in ("call", "conditional"):
            keys = "to_apply", "branch_computations", "true_computation", "false_computation"
            return np.max([total(each) for each in step.called(*keys)], axis=0)
        if step.operation == "fusion":
            inside = bodies[step.called("calls")[0]]
            flops = sum(_flops(each, inside) for each in inside.values())
            return np.array([1, _fused_bytes(inside), flops])
        moved = step.bytes + sum(body[each].bytes for each in step.operands if each in body)
        return np.array([1, moved, _flops(step, body)]) * (step.operation in _LAUNCHES)

    return Cost(*map(float, total("ENTRY")))


def _parse(text: str) -> dict[str, Body]:
    bodies: dict[str, Body] = {}
    for line in text.splitlines():
        if line.startswith(("ENTRY", "%")) and line.endswith("{"):
            body = bodies.setdefault(line.split()[0].removeprefix("%"), {})
        elif found := _INSTRUCTION.match(line):
            name, shape, operation, operands, attributes = found.groups("")
            body[name] = _Instruction(shape, operation, _names(operands), attributes)
    return bodies


def _names(text: str) -> list[str]:
    return re.findall(r"%([\w.-]+)", text)


def _entries(sides: str) -> int:
    return math.prod(map(int, filter(None, sides.split(","))))


def _fused_bytes(body: Body) -> int:
    """A kernel reads only the slices that it takes, and writes only the part that it updates."""
    steps, read = list(body.values()), dict.fromkeys(body, 0)
    written = steps[-1].bytes
    for step in steps:
        for place, name in enumerate(step.operands):
            if step.operation == "dynamic-update-slice" and place == 0:
                written += body[step.operands[1]].bytes - step.bytes
            else:
                read[name] += step.bytes if step.operation in _SLICES else body[name].bytes
    inputs = (name for name, step in body.items() if step.operation == "parameter")
    return max(written, 0) + sum(min(read[name], body[name].bytes) for name in inputs)


def _flops(step: _Instruction, body: Body) -> float:
    """A product or a library's factorisation counts as two flops a result for each inner entry."""
    if step.operation in _ARITHMETIC | _SLOW:
        return step.sizes[0][0] * (_SLOW_FLOPS if step.operation in _SLOW else 1)
    if step.operation not in ("reduce", "dot", "custom-call") or not step.operands:
        return 0
    first = body[step.operands[0]]
    if step.operation == "reduce":
        return first.sizes[0][0]
    sides = [1, *map(int, filter(None, _ARRAY.findall(first.shape)[0][1].split(",")))]
    inner = re.search(r"lhs_contracting_dim\w*\W+(\d+)", step.attributes)
    return 2 * step.sizes[0][0] * sides[1 + int(inner[1]) if inner else -1]
