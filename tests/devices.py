"""What stands in for a GPU: graphs are held against TensorFlow's registry of kernels.

The Linux wheel is built with CUDA, so it lists its GPU kernels on any machine.
"""

import functools
from collections import defaultdict

import pytest
from tensorflow.core.protobuf.saved_model_pb2 import SavedModel
from tensorflow.python.framework import kernels, op_def_registry

from keras_cadmm._tensorflow import tf

needs_gpu_registry = pytest.mark.skipif(
    not tf.test.is_built_with_cuda(), reason="this TensorFlow has no GPU kernels to look up"
)
LOOPS_AND_BRANCHES = ("While", "StatelessWhile", "If", "StatelessIf", "Case", "StatelessCase")


@functools.cache
def _registry():
    tf.function(tf.negative, jit_compile=True)(1.0)  # XLA registers its kernels at its first use
    by_op = defaultdict(list)
    for kernel in kernels.get_all_registered_kernels().kernel:
        by_op[kernel.op].append(kernel)
    return by_op


def _types(node, name):
    """The types in one of a node's attributes. A saved graph leaves out those at their default."""
    defaults = {attr.name: attr.default_value for attr in op_def_registry.get(node.op).attr}
    value = node.attr[name] if name in node.attr else defaults[name]
    return {value.type} if value.HasField("type") else set(value.list.type)


def has_kernel(node, device):
    """`device` is CPU, GPU or XLA_GPU_JIT. A DEFAULT kernel serves the first two."""
    devices = {device} if device.startswith("XLA") else {device, "DEFAULT"}
    return any(
        kernel.device_type in devices
        and not kernel.label
        and all(_types(node, c.name) <= set(c.allowed_values.list.type) for c in kernel.constraint)
        for kernel in _registry()[node.op]
    )


def _called(node):
    functions = [f for attr in node.attr.values() for f in (attr.func, *attr.list.func)]
    return [function.name for function in functions if function.name]


def _attribute(node, name):
    """Indexing would add a missing one to the node."""
    return node.attr.get(name, tf.compat.v1.AttrValue())


def walk(graph):
    """Each node that a GraphDef can run, with the calls, loops and branches that it is inside."""
    functions = {function.signature.name: function for function in graph.library.function}

    def inside(nodes, callers):
        for node in nodes:
            yield node, callers
            for name in _called(node):
                yield from inside(functions[name].node_def, (*callers, node))

    return inside(graph.node, ())


def is_on_one_thread(node):
    return _attribute(node, "executor_type").s == b"SINGLE_THREADED_EXECUTOR"


def is_compiled(node):
    return _attribute(node, "_XlaMustCompile").b


def _is_never_placed(node):
    """The body of a loop or branch that is not lowered runs wherever the loop itself does."""
    return node.op in LOOPS_AND_BRANCHES and not _attribute(node, "_lower_using_switch_merge").b


def placement_faults(graph):
    """Why a GraphDef could not run on a machine with a GPU, as a set of sentences."""
    faults = set()
    for node, callers in walk(graph):
        # A node that names no device runs on that of its caller.
        devices = [each.device for each in (*callers, node) if each.device]
        is_pinned = bool(devices) and "CPU" in devices[-1]
        if "GPU" in node.device:
            faults.add(f"{node.op} asks for a GPU, which a server may not have")
        if not has_kernel(node, "CPU") and not any(map(is_compiled, callers)):
            faults.add(f"{node.op} has no CPU kernel")
        if any(map(is_on_one_thread, (*callers, node))) and not is_pinned:
            faults.add(f"{node.op} uses the single-threaded executor, but is not pinned to the CPU")
        if is_on_one_thread(node) and tf.resource.as_datatype_enum in _types(node, "Tin"):
            faults.add("the single-threaded executor gets a variable, which may be on the GPU")
        is_stuck = not is_pinned and any(map(_is_never_placed, callers))
        if is_stuck and not has_kernel(node, "GPU"):
            faults.add(f"{node.op} has no GPU kernel, and cannot leave its loop for the CPU")
    return faults


def saved_graph(version):
    (meta,) = SavedModel.FromString((version / "saved_model.pb").read_bytes()).meta_graphs
    return meta.graph_def
