"""A graph of a few standard operations on real tensors, which ONNX and LiteRT both have."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_BATCH_SIZES = (1, 2)  # an axis whose length differs between these two depends on the batch
_numbers = itertools.count()


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor of the graph: the input, a constant, or the result of an operation.

    Attributes:
        operation: "input", "constant", or the name of one of this module's operations.
        examples: NumPy's results for a batch of one and of two, which give the shape and the dtype.
            For a constant, both are its value.
        parameter: The axes or the shape of an operation that has such a setting.
        number: It rises in the order in which values are made.
    """

    operation: str
    examples: Sequence[np.ndarray]
    inputs: Sequence[Value] = ()
    parameter: Sequence[int] = ()
    number: int = field(default_factory=lambda: next(_numbers))

    @property
    def example(self) -> np.ndarray:
        return self.examples[0]

    @property
    def shape(self) -> list[int | None]:
        """None stands for a length that depends on the batch."""
        one, two = (example.shape for example in self.examples)
        return [a if a == b else None for a, b in zip(one, two, strict=True)]

    def __add__(self, other: Operand) -> Value:
        return _apply("add", np.add, self, other)

    def __sub__(self, other: Operand) -> Value:
        return _apply("subtract", np.subtract, self, other)

    def __mul__(self, other: Operand) -> Value:
        return _apply("multiply", np.multiply, self, other)

    def __truediv__(self, other: Operand) -> Value:
        return _apply("divide", np.divide, self, other)

    def __matmul__(self, other: Operand) -> Value:
        return _apply("matmul", np.matmul, self, other)

    def __lt__(self, other: Operand) -> Value:
        return _apply("less", np.less, self, other)

    def __abs__(self) -> Value:
        return _apply("abs", np.abs, self)

    def __getitem__(self, rows: Operand) -> Value:
        indices = rows if isinstance(rows, Value) else constant(rows, np.int32)
        return _apply("gather", np.ndarray.__getitem__, self, indices)

    def reshape(self, *shape: int) -> Value:
        source = self.inputs[0] if self.operation == "reshape" else self
        return _apply("reshape", np.reshape, source, parameter=shape)

    def transpose(self, *axes: int) -> Value:
        return _apply("transpose", np.transpose, self, parameter=axes)

    def sum(self, *axes: int) -> Value:
        return _apply("sum", np.sum, self, parameter=axes)

    def max(self, *axes: int) -> Value:
        return _apply("max", np.max, self, parameter=axes)

    def at_least(self, floor: Operand) -> Value:
        return _apply("maximum", np.maximum, self, floor)

    def sqrt(self) -> Value:
        return _apply("sqrt", np.sqrt, self)

    def where(self, if_true: Operand, if_false: Operand) -> Value:
        return _apply("where", np.where, self, if_true, if_false)


Operand = Value | ArrayLike


def graph_input(*shape: int) -> Value:
    """float32 `[batch, *shape]`."""
    return Value("input", [np.zeros((batch, *shape), np.float32) for batch in _BATCH_SIZES])


def constant(value: ArrayLike, dtype: type = np.float32) -> Value:
    return Value("constant", [np.array(value, dtype, order="C")] * len(_BATCH_SIZES))


def named_values(output: Value) -> dict[Value, str]:
    """All that the output depends on, in an order to compute it in, each with a name."""
    ordered = sorted(_ancestors(output), key=lambda value: value.number)
    names = {value: f"{value.operation}_{index}" for index, value in enumerate(ordered)}
    (source,) = (value for value in ordered if value.operation == "input")
    return names | {source: "iq", output: "spectrum"}


def _ancestors(output: Value) -> Iterator[Value]:
    waiting, seen = [output], {output}
    while waiting:
        value = waiting.pop()
        yield value
        new = set(value.inputs) - seen
        seen |= new
        waiting += new


def _apply(
    operation: str, function: Callable[..., Any], *operands: Operand, parameter: Sequence[int] = ()
) -> Value:
    inputs = [x if isinstance(x, Value) else constant(x) for x in operands]
    settings = [parameter] if parameter else []
    with np.errstate(all="ignore"):
        examples = [
            np.asarray(function(*arguments, *settings))
            for arguments in zip(*(x.examples for x in inputs), strict=True)
        ]
    return Value(operation, examples, inputs, parameter)
