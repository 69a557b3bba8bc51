"""Reading a stored model for inference, and adding a version to a model folder."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from keras_cadmm._files import (
    check_writable,
    output,
    sha256,
    sync,
    sync_names,
    write_json,
    write_npz,
)
from keras_cadmm._partials import staged
from keras_cadmm.errors import InputError
from keras_cadmm.geometry.array import Array
from keras_cadmm.inference.model import InferenceModel, Network
from keras_cadmm.inference.request import check_array_error
from keras_cadmm.model_folder import (
    FROZEN_FORMAT,
    KERAS_MODEL,
    OWN_FORMAT,
    PRETRAINED,
    RECORD,
    START,
    WEIGHTS,
    frozen_weights,
    locate,
    own_model_file,
    read_arrays,
    read_record,
    reading,
    shipped_names,
    version_folders,
)
from keras_cadmm.weights import FrozenWeights


@dataclass(frozen=True)
class StoredModel:
    """One version of a model, as read from `path`."""

    path: Path
    model: InferenceModel
    weights: Network
    record: dict[str, Any]

    @property
    def keras_file(self) -> Path:
        return self.path if self.path.is_file() else self.path / KERAS_MODEL


def shipped_for(array: Array, *prefixes: str) -> tuple[str, FrozenWeights] | None:
    """The name and the weights of a shipped model that serves this array, if its name starts so."""
    names = [name for name in shipped_names() if name.startswith(prefixes)]
    # A coarse model is as sharp and quicker. After it comes the one that is named for the array.
    names.sort(key=lambda name: (not name.endswith("-coarse"), name.split("-")[1] != array.name))
    for name in names:
        channels = len(json.loads((PRETRAINED / name / RECORD).read_bytes())["positions"])
        weights = read_model(name).weights.moved_to(array) if channels == array.size else None
        if isinstance(weights, FrozenWeights):
            return name, weights
    return None


def read_model(model: str | os.PathLike[str], array: Array | None = None) -> StoredModel:
    """`array` is for a `.keras` file that does not say which array it is for."""
    path = locate(model)
    if path.is_file():
        network = _read_keras_file(path, array)
        return StoredModel(path, InferenceModel(network.array, network), network, {})
    record, array = read_record(path)
    own = None
    if record["format_version"] == OWN_FORMAT:
        own = _read_keras_file(own_model_file(path, record), array).moved_to(array)
    with reading(path):
        arrays, start = read_arrays(path / WEIGHTS, record), None
        if "start" in record:
            start = frozen_weights(
                read_arrays(path / START, record["start"]), record["start"], array
            )
        network = own or frozen_weights(arrays, record, array)
        stored = InferenceModel(
            array,
            network,
            arrays.get("correction"),
            bool(record["conjugate"]),
            array_error=check_array_error(record.get("array_error", 0.0)),
            start=start,
        )
    return StoredModel(path, stored, network, record)


def _read_keras_file(path: Path, array: Array | None) -> Network:
    from keras_cadmm.inference.keras_model import read_network  # which imports TensorFlow

    return read_network(path, array)


def write_model(path: Path, model: InferenceModel, notes: dict[str, Any]) -> None:
    """Write the record, with `notes` in it, and the weights.

    A user's own model must be in `model.keras` already.
    """
    weights = model.weights
    assert weights is not None
    arrays = {} if model.correction is None else {"correction": model.correction}
    record = {
        "format_version": OWN_FORMAT,
        "model": weights.kind,
        "positions": model.array.positions,
        "spacing": model.array.spacing,
        "grid_size": weights.grid_size,
        "conjugate": model.conjugate,
        "array_error": model.array_error,
    }
    if isinstance(weights, FrozenWeights):
        arrays = weights.arrays() | arrays
        record.update(
            format_version=FROZEN_FORMAT, layers=weights.depth, normalize=weights.normalize
        )
    else:
        record["keras_sha256"] = sha256(path / KERAS_MODEL)
    write_npz(path / WEIGHTS, arrays)
    record["weights_sha256"] = sha256(path / WEIGHTS)
    if isinstance(start := model.start, FrozenWeights):
        write_npz(path / START, start.arrays())
        record["start"] = {
            "model": start.kind,
            "grid_size": start.grid_size,
            "normalize": start.normalize,
            "weights_sha256": sha256(path / START),
        }
    write_json(path / RECORD, record | notes)


class OtherGeometry(InputError):
    """A server would swap one for the other under its clients, so a folder holds one geometry."""


def check_geometry(folder: Path, array: Array) -> int:
    """The number of the folder's next version, if that may be for this array."""
    found = version_folders(folder) if folder.is_dir() else {}
    newest = max(found, default=0)
    if found and (found[newest] / RECORD).exists():
        _, held = read_record(found[newest])
        if held != array:
            raise OtherGeometry(
                f"{folder} holds a model for {held}, and this model is for {array}. A model "
                "folder holds only one geometry. Give another --out."
            )
    return max(newest, 0) + 1


def publish(folder: Path, array: Array, write: Callable[[Path], None]) -> Path:
    """Let `write` fill a hidden folder, then give that the next free version number.

    A rename is atomic and never replaces a folder that has content. So no reader sees half a
    version, and two writers at once get a number each.
    """
    planned = folder / str(check_geometry(folder, array))
    check_writable(folder)
    with output(planned), staged(folder / "version", is_folder=True) as partial:
        write(partial)
        sync(partial)
        number = 0
        while True:
            number = max(check_geometry(folder, array), number + 1)
            try:
                version = partial.rename(folder / str(number))
                sync_names(folder)  # the checkpoint is removed next, and a power cut must leave one
                return version
            except OSError:
                # Each system has its own error for a name that is taken.
                if not (folder / str(number)).exists():
                    raise
