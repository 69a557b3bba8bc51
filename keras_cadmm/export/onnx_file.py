"""A real graph as an ONNX model."""

from typing import Any

import numpy as np

from keras_cadmm import __version__
from keras_cadmm.errors import missing_extra
from keras_cadmm.export.real_graph import Value, named_values

# Old versions, which the vendors' runtimes have too. ONNX 1.8 brought them.
_OPSET, _IR_VERSION = 13, 7
_OPERATORS = {
    "abs": "Abs",
    "add": "Add",
    "divide": "Div",
    "gather": "Gather",
    "less": "Less",
    "matmul": "MatMul",
    "max": "ReduceMax",
    "maximum": "Max",
    "multiply": "Mul",
    "reshape": "Reshape",
    "sqrt": "Sqrt",
    "subtract": "Sub",
    "sum": "ReduceSum",
    "transpose": "Transpose",
    "where": "Where",
}


def onnx_bytes(output: Value) -> bytes:
    try:
        from onnx import TensorProto, helper, numpy_helper
    except ImportError:
        raise missing_extra("Writing ONNX", "onnx") from None

    names, nodes, constants, ends = named_values(output), [], [], []
    for value, name in names.items():
        if value.operation == "input" or value is output:
            shape = ["batch", *value.shape[1:]]
            ends.append([helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)])
        if value.operation == "constant":
            constants.append(numpy_helper.from_array(value.example, name))
        elif value.operation != "input":
            inputs = [names[each] for each in value.inputs]
            if value.operation in ("reshape", "sum"):  # which take their setting as an input
                inputs.append(f"{name}_setting")
                setting = np.array(value.parameter, np.int64)
                constants.append(numpy_helper.from_array(setting, inputs[-1]))
            operator = _OPERATORS[value.operation]
            nodes.append(helper.make_node(operator, inputs, [name], **_attributes(value)))
    model = helper.make_model(
        helper.make_graph(nodes, "spectrum", *ends, constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="keras-cadmm",
        producer_version=__version__,
    )
    return bytes(model.SerializeToString())


def _attributes(value: Value) -> dict[str, Any]:
    by_operation: dict[str, dict[str, Any]] = {
        "max": {"axes": value.parameter, "keepdims": 0},
        "sum": {"keepdims": 0},
        "transpose": {"perm": value.parameter},
    }
    return by_operation.get(value.operation, {})
