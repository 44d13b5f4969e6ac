"""Evaluate one shape and its derivatives with NumPy, over all of its instances at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from eciopf.solvers.arrays import Floats, Ints
from eciopf.solvers.autodiff.symbolic import Graph, Node, ancestry, differentiate

VALUE, GRADIENT, HESSIAN = range(3)

# A ufunc's name, its operands (a register's number, or a constant) and the result's register.
Instruction = tuple[str, tuple[int | float, ...], int]


@dataclass(frozen=True)
class Shape:
    """An expression whose leaves are numbered slots."""

    nodes: tuple[Node, ...]
    root: int
    slot_count: int
    variable_slots: tuple[int, ...]


@dataclass(frozen=True)
class Program:
    """Instructions for the value, then the gradient, then the Hessian.

    Registers hold the slots first, then the outputs of the three stages, then temporaries.
    """

    stages: tuple[list[Instruction], ...]
    outputs: tuple[slice, ...]
    register_count: int
    gradient_slots: list[int]
    hessian_slots: list[tuple[int, int]]


@lru_cache(maxsize=1024)
def compile_shape(shape: Shape) -> Program:
    graph = Graph(shape.nodes)
    gradient, hessian = differentiate(graph, shape.root, shape.variable_slots)
    results = ([shape.root], list(gradient.values()), list(hessian.values()))
    ends = np.cumsum([shape.slot_count, *map(len, results)]).tolist()
    outputs = tuple(slice(ends[stage], ends[stage + 1]) for stage in range(3))

    # Outputs, and what a later stage reads, keep their registers; the rest are reused.
    register = {graph.slot(slot): slot for slot in range(shape.slot_count)}
    orders, known, kept = [], set(register), set(register)
    for roots in results:
        order = [n for n in ancestry(graph, roots) if graph.operands(n) and n not in known]
        kept.update(a for n in order for a in graph.operands(n) if a in known)
        kept.update(roots)
        known.update(order)
        orders.append(order)
    last_use = {a: n for order in orders for n in order for a in graph.operands(n)}

    def source(node: int) -> int | float:
        constant = graph.constant_of(node)
        return register[node] if constant is None else constant

    stages, register_count = [], ends[-1]
    spare: list[int] = []
    for roots, order, output in zip(results, orders, outputs, strict=True):
        target = {root: output.start + k for k, root in enumerate(roots)}
        code: list[Instruction] = []
        for node in order:
            operands = graph.operands(node)
            spare += [
                register[a]
                for a in set(operands)
                if a in register and a not in kept and last_use[a] == node
            ]
            if node in target:
                register[node] = target[node]
            elif spare and node not in kept:
                register[node] = spare.pop()
            else:
                register[node] = register_count
                register_count += 1
            code.append((graph.nodes[node][0], tuple(map(source, operands)), register[node]))
        code += [
            ("positive", (source(root),), output.start + k)
            for k, root in enumerate(roots)
            if register.get(root) != output.start + k
        ]
        stages.append(code)
    return Program(tuple(stages), outputs, register_count, list(gradient), list(hessian))


class Kernel:
    """A program bound to a table of instances, with its own registers."""

    def __init__(self, shape: Shape, inputs: dict[int, Ints], data: dict[int, Floats]) -> None:
        self.program = compile_shape(shape)
        self._shape, self._inputs = shape, inputs
        size = len(next(iter({**inputs, **data}.values())))
        self._registers = np.empty((self.program.register_count, size))
        rows = list(self._registers)
        for slot, column in data.items():
            rows[slot][:] = column
        self._data = {slot: rows[slot] for slot in data}
        self._gathers = [(indices, rows[slot]) for slot, indices in inputs.items()]

        def bind(operand: int | float) -> Floats:
            return rows[operand] if isinstance(operand, int) else np.array(operand)

        self._stages = [
            [(getattr(np, name), (*map(bind, operands), rows[out])) for name, operands, out in code]
            for code in self.program.stages
        ]
        self._done = -1

    def of_instances(self, instances: Ints) -> Kernel:
        inputs = {slot: column[instances] for slot, column in self._inputs.items()}
        data = {slot: column[instances] for slot, column in self._data.items()}
        return Kernel(self._shape, inputs, data)

    def load(self, inputs: Floats) -> None:
        for indices, register in self._gathers:
            inputs.take(indices, out=register, mode="clip")
        self._done = -1

    def evaluate(self, stage: int) -> Floats:
        """One row per output of the stage, one column per instance; valid until the next load."""
        while self._done < stage:
            self._done += 1
            for function, arguments in self._stages[self._done]:
                function(*arguments)
        return self._registers[self.program.outputs[stage]]
