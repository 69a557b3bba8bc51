"""A stored model as a Keras model, and the user's classes that it may need."""

import importlib.util
import json
import logging
import os
import sys
import traceback
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from keras_cadmm import model_folder as folder
from keras_cadmm._ledger import protect
from keras_cadmm._tensorflow import keras, prepare_gpus
from keras_cadmm.errors import InputError, first_line
from keras_cadmm.networks.models import UnfoldedNetwork

_LOAD_ERRORS = (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile)

logger = logging.getLogger(__name__)


def load(model: str | os.PathLike[str]) -> keras.Model:
    """A trained model as a Keras model, to train further or to use as a layer.

    It is not compiled. A model folder's built-in calibration and sign are not part of it, and a
    warning says so if there are any.

    Args:
        model: The name of a shipped model, a model folder (its newest version), one version inside
            a model folder, or a `.keras` file. Import the classes of your own layers first.
    """
    path = folder.locate(model)
    if path.is_file():
        return load_file(path)
    record, array = folder.read_record(path)
    with folder.reading(path):
        arrays = folder.read_arrays(path / folder.WEIGHTS, record)
    if record["format_version"] == folder.OWN_FORMAT:
        network = load_file(folder.own_model_file(path, record))
    elif (path / folder.KERAS_MODEL).exists():
        network = load_file(path / folder.KERAS_MODEL)
    else:  # as after an export for the positions in another order
        prepare_gpus()
        network = UnfoldedNetwork.from_frozen(folder.frozen_weights(arrays, record, array))
    network.array = array  # an export may have given it another spacing
    if "correction" in arrays or record.get("conjugate"):
        logger.warning(
            "%s has a calibration or a sign built in, which the Keras model does not apply. Give "
            "it calibrated snapshots, or use Estimator.load.",
            path,
        )
    return network


def load_file(path: Path) -> keras.Model:
    """The model in a `.keras` file."""
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is not a complete Keras model: it is not a zip archive.")
    prepare_gpus()
    try:
        return keras.saving.load_model(path, compile=False)
    except _LOAD_ERRORS as error:
        unknown = _unknown_names(path)
        if not unknown:
            raise InputError(
                f"{path} is not a complete Keras model: {first_line(error)}."
            ) from None
    raise InputError(
        f"{path} needs classes or functions that are not known here: {', '.join(unknown)}. On the "
        "command line, name the file that defines them with --import FILE.py. In Python, import it "
        "first, with @keras.saving.register_keras_serializable() above each of them."
    )


def import_classes(path: Path) -> None:
    """Run a user's Python file, and let Keras find what it defines, registered or not."""
    spec = importlib.util.spec_from_file_location(path.stem, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"--import: expected a Python file, got {path}")
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(spec.name, module)
    sys.path.append(str(path.resolve().parent))  # for the files beside it that it imports
    protect(path)
    known_modules = set(sys.modules)
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == spec.origin]
        raise InputError(
            f"--import: {path}{''.join(lines[-1:])} failed with {type(error).__name__}: "
            f"{first_line(error)}"
        ) from None
    for name in sys.modules.keys() - known_modules:
        origin = getattr(getattr(sys.modules[name], "__spec__", None), "origin", None)
        if isinstance(origin, str):
            protect(Path(origin))
    for name, value in vars(module).items():
        if callable(value) and getattr(value, "__module__", None) == spec.name:
            keras.saving.get_custom_objects()[name] = value


def _unknown_names(path: Path) -> list[str]:
    """The names in a `.keras` file that are neither Keras' own nor registered."""
    with suppress(*_LOAD_ERRORS), zipfile.ZipFile(path) as archive:
        names = _custom_names(json.loads(archive.read("config.json")))
        return sorted({name for name in names if not keras.saving.get_registered_object(name)})
    return []


def _custom_names(config: Any) -> Iterator[str]:
    if isinstance(config, list):
        for entry in config:
            yield from _custom_names(entry)
    elif isinstance(config, dict):
        is_from_keras = str(config.get("module")).split(".")[0] == "keras"
        if config.get("registered_name") and not is_from_keras:
            is_function = config.get("class_name") == "function"
            yield str(config["config" if is_function else "registered_name"])
        yield from _custom_names([v for key, v in config.items() if key != "compile_config"])
