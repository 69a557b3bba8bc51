"""A real graph as a LiteRT model, written through LiteRT's own schema."""

from typing import Any

import numpy as np

from keras_cadmm import __version__
from keras_cadmm.errors import missing_extra
from keras_cadmm.export.real_graph import Value, constant, named_values

_SCHEMA_VERSION, _FILE_IDENTIFIER = 3, b"TFL3"
# Each operation's built-in operator, and the table of options that it must have.
_OPERATORS = {
    "abs": ("ABS", None),
    "add": ("ADD", "AddOptions"),
    "divide": ("DIV", "DivOptions"),
    "gather": ("GATHER", "GatherOptions"),
    "less": ("LESS", None),
    "matmul": ("BATCH_MATMUL", "BatchMatMulOptions"),
    "max": ("REDUCE_MAX", "ReducerOptions"),
    "maximum": ("MAXIMUM", None),
    "multiply": ("MUL", "MulOptions"),
    "reshape": ("RESHAPE", None),
    "sqrt": ("SQRT", None),
    "subtract": ("SUB", "SubOptions"),
    "sum": ("SUM", "ReducerOptions"),
    "transpose": ("TRANSPOSE", None),
    "where": ("SELECT_V2", None),
}


def litert_bytes(output: Value) -> bytes:
    try:
        import flatbuffers
        from ai_edge_litert import schema_py_generated as schema
    except ImportError:
        raise missing_extra("Writing LiteRT", "litert") from None

    builder = flatbuffers.Builder()
    builder.Finish(_Writer(schema).model(output).Pack(builder), _FILE_IDENTIFIER)
    return bytes(builder.Output())


class _Writer:
    """Collects the lists of a model, whose entries refer to each other by their places."""

    def __init__(self, schema: Any) -> None:
        self._schema = schema
        self._tensors: list[Any] = []
        self._operators: list[Any] = []
        self._buffers = [schema.BufferT()]  # the empty one, for all tensors that are computed
        self._places: dict[Value, int] = {}

    def model(self, output: Value) -> Any:
        schema, names = self._schema, named_values(output)
        for value, name in names.items():
            self._add_tensor(value, name)
            if value.inputs:
                self._add_operator(value, name)
        places = {name: self._places[value] for value, name in names.items()}
        graph = schema.SubGraphT(
            name="main",
            tensors=self._tensors,
            operators=self._operators,
            inputs=[places["iq"]],
            outputs=[places["spectrum"]],
        )
        signature = schema.SignatureDefT(
            signatureKey="serving_default",
            inputs=[schema.TensorMapT("iq", places["iq"])],
            outputs=[schema.TensorMapT("spectrum", places["spectrum"])],
        )
        return schema.ModelT(
            version=_SCHEMA_VERSION,
            description=f"keras-cadmm {__version__}",
            operatorCodes=[self._operator_code(name) for name, _ in _OPERATORS.values()],
            subgraphs=[graph],
            buffers=self._buffers,
            signatureDefs=[signature],
        )

    def _add_tensor(self, value: Value, name: str) -> None:
        schema, example = self._schema, value.example
        tensor = schema.TensorT(
            name=name,
            type=getattr(schema.TensorType, example.dtype.name.upper()),
            shape=list(example.shape),
            shapeSignature=[-1 if length is None else length for length in value.shape],
            hasRank=True,
        )
        if value.operation == "constant":
            tensor.buffer = len(self._buffers)
            self._buffers.append(schema.BufferT(data=example.ravel().view(np.uint8)))
        self._places[value] = len(self._tensors)
        self._tensors.append(tensor)

    def _add_operator(self, value: Value, name: str) -> None:
        schema, inputs = self._schema, list(value.inputs)
        if value.parameter:
            inputs.append(constant(value.parameter, np.int32))
            self._add_tensor(inputs[-1], f"{name}_setting")
        operator = schema.OperatorT(
            opcodeIndex=list(_OPERATORS).index(value.operation),
            inputs=[self._places[each] for each in inputs],
            outputs=[self._places[value]],
        )
        _, options = _OPERATORS[value.operation]
        if options is not None:
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, options)
            operator.builtinOptions = getattr(schema, f"{options}T")()
        self._operators.append(operator)

    def _operator_code(self, name: str) -> Any:
        """Older runtimes read the code from a field of one byte, which all of these fit in."""
        code = getattr(self._schema.BuiltinOperator, name)
        return self._schema.OperatorCodeT(builtinCode=code, deprecatedBuiltinCode=code)
