"""The kernel's sources with one model's weights, for a program without Python."""

import shutil
import textwrap
from pathlib import Path

import numpy as np

from keras_cadmm._files import check_writable, output, sync
from keras_cadmm._partials import staged
from keras_cadmm.errors import InputError
from keras_cadmm.inference.kernel import binding
from keras_cadmm.inference.kernel.build import SOURCES
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.inference.request import Policy
from keras_cadmm.inference.thresholds import thresholds

_MODEL_MARK = "/* An export declares its model here. */\n"
_SHAPE_MARK = "/* An export gives its model's shape here. */\n"


def export_c(out: Path, model: InferenceModel, policy: Policy) -> None:
    """Write the folder `out`, which must be new or empty."""
    if obstacle := binding.unsupported(model):
        raise InputError(f"model: {obstacle}")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} already exists. Choose a new or empty folder for the C sources.")
    weights = _weights_source(model, thresholds(model.array, policy.false_alarm))
    target = out.resolve()
    check_writable(target.parent)
    with output(out), staged(target, is_folder=True) as partial:
        for source in (*(SOURCES / "portable").iterdir(), Path(__file__).with_name("main.c")):
            shutil.copyfile(source, partial / source.name)
        header = (partial / "cadmm.h").read_text("utf-8")
        axes = f"#define CADMM_AXES {model.array.axes}\n"
        declarations = _declarations(model, policy)
        (partial / "cadmm.h").write_text(
            header.replace(_MODEL_MARK, declarations).replace(_SHAPE_MARK, axes), "utf-8"
        )
        (partial / "weights.c").write_text(weights)
        sync(partial)
        if target.exists():
            target.rmdir()  # Windows renames nothing onto a folder, even an empty one
        partial.rename(target)


def _declarations(model: InferenceModel, policy: Policy) -> str:
    numbers, _ = binding.model_fields(model)
    return textwrap.dedent(f"""\
        /* The model, and its options for {policy.false_alarm:g} false targets a snapshot. */
        #define CADMM_CHANNELS {numbers["channels"]}
        #define CADMM_GRID_SIZE {numbers["grid_size"]}
        #define CADMM_LAYERS {numbers["layers"]}
        #define CADMM_TARGETS {numbers["max_targets"]}
        #define CADMM_POLICY {{{policy.min_count}, {model.array_error:.8e}f, {policy.effort}}}
        extern const cadmm_model cadmm_exported_model;
        extern const cadmm_options cadmm_exported_options;
        """)


def _weights_source(model: InferenceModel, levels: np.ndarray) -> str:
    numbers, arrays = binding.model_fields(model)
    tables = [_table(name, values) for name, values in (arrays | {"thresholds": levels}).items()]
    fields = [f"    .{name} = {value!r},\n" for name, value in numbers.items()]
    fields += [f"    .{name} = {name},\n" for name in arrays]
    return (
        '/* Written by keras-cadmm export. */\n\n#include "cadmm.h"\n\n'
        + "".join(tables)
        + f"const cadmm_model cadmm_exported_model = {{\n{''.join(fields)}}};\n\n"
        + "const cadmm_options cadmm_exported_options = {.thresholds = thresholds, .count = -1};\n"
    )


def _table(name: str, values: np.ndarray) -> str:
    if values.dtype.kind == "i":
        kind, literals = "int32_t", [str(value) for value in values.ravel()]
    else:
        kind, literals = "float", [f"{value:.8e}f" for value in values.view(np.float32).ravel()]
    rows = ("    " + ", ".join(literals[at : at + 5]) + ",\n" for at in range(0, len(literals), 5))
    return f"static const {kind} {name}[] = {{\n{''.join(rows)}}};\n\n"
