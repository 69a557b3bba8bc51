"""The model folder: `<name>/<integer version>/`, as TF Serving expects it.

Beside the SavedModel, a version of format 1 holds `model.json` (the record), `weights.npz` (the
frozen weights, and a correction if one is built in) and `model.keras` (for further training).
If another network starts the fit, `start.npz` holds its weights.
"""

import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from keras_cadmm._files import (
    check_writable,
    read_npz,
    sha256,
    staged,
    sync,
    sync_names,
    write_json,
    write_npz,
)
from keras_cadmm.errors import InputError, as_path, cause
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.grid import check_grid_size
from keras_cadmm.geometry.planar import make_array
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.inference.request import check_array_error
from keras_cadmm.weights import FrozenWeights

FORMAT_VERSION = 1
RECORD, WEIGHTS, KERAS_MODEL = "model.json", "weights.npz", "model.keras"
START = "start.npz"
PRETRAINED = Path(__file__).parent.parent / "pretrained"
_INTEGER = re.compile(r" *[+-]?[0-9]+ *")


@dataclass(frozen=True)
class StoredModel:
    """One version of a model, as read from `path`."""

    path: Path
    model: InferenceModel
    weights: FrozenWeights
    record: dict[str, Any]

    @property
    def keras_file(self) -> Path:
        return self.path if self.path.is_file() else self.path / KERAS_MODEL


def shipped_names() -> list[str]:
    return sorted(record.parent.name for record in PRETRAINED.glob(f"*/{RECORD}"))


def shipped_for(array: Array, *prefixes: str) -> tuple[str, FrozenWeights] | None:
    """The name and the weights of a shipped model that serves this array, if its name starts so."""
    names = [name for name in shipped_names() if name.startswith(prefixes)]
    for name in sorted(names, key=lambda name: name.partition("-")[2] != array.name):
        channels = len(json.loads((PRETRAINED / name / RECORD).read_bytes())["positions"])
        if channels == array.size and (weights := read_model(name).weights.moved_to(array)):
            return name, weights
    return None


def versions(folder: Path) -> list[int]:
    """The numbers of the versions in `folder`, in rising order."""
    return sorted(_version_folders(folder))


def _version_folders(folder: Path) -> dict[int, Path]:
    """The folders in `folder` that TF Serving takes for versions, by their number.

    Those are all whose name is an integer, such as 00000123. Of two with one number, it takes the
    last by name.
    """
    entries = sorted(entry for entry in folder.iterdir() if entry.is_dir())
    return {int(entry.name): entry for entry in entries if _INTEGER.fullmatch(entry.name)}


def locate(model: str | os.PathLike[str], name: str = "model") -> Path:
    """The version that a shipped name, a model folder (its newest) or a path stands for."""
    if isinstance(model, str) and model in shipped_names():
        return PRETRAINED / model
    path = as_path(model, name)
    if path.suffix.lower() == ".keras" and path.is_file():
        return path
    if not path.is_dir():
        if isinstance(model, str) and model.lower() in shipped_names():
            return PRETRAINED / model.lower()
        raise InputError(
            f"{name}: expected a model folder, a .keras file or one of "
            f"{', '.join(shipped_names())}, got {str(model)!r}"
        )
    if (path / RECORD).exists():
        return path
    if not (found := _version_folders(path)):
        raise InputError(
            f"{path} is not a model folder: it has neither a {RECORD} nor numbered versions."
        )
    return found[max(found)]


def model_files(model: str | os.PathLike[str]) -> list[Path]:
    """The files of that version, or none if there is no such model."""
    try:
        path = locate(model)
    except InputError:
        return []
    served = [path / "saved_model.pb", path / "batching_params.pbtxt"]
    served += [*path.glob("variables/*"), *path.glob("assets.extra/*")]
    return [path, path / RECORD, path / WEIGHTS, path / START, path / KERAS_MODEL, *served]


def read_model(model: str | os.PathLike[str]) -> StoredModel:
    if (path := locate(model)).is_file():
        from keras_cadmm.inference.keras_file import read_weights

        weights = read_weights(path)
        return StoredModel(path, InferenceModel(weights.array, weights), weights, {})
    try:
        record = json.loads((path / RECORD).read_bytes())
        if record["format_version"] == FORMAT_VERSION:
            return _read_format_1(path, record)
    except (OSError, ValueError, KeyError, TypeError) as error:
        why = cause(error) + f" in {RECORD}" * isinstance(error, KeyError)
        if isinstance(error, OSError) and error.filename:
            why = f"{Path(error.filename).name}: {why}"
        raise InputError(f"The model {path} is incomplete or corrupt: {why}.") from None
    raise InputError(
        f"{path}: expected model format {FORMAT_VERSION}, got {record['format_version']!r}. "
        "A newer format needs a newer keras-cadmm."
    )


def write_model(path: Path, model: InferenceModel, notes: dict[str, Any]) -> None:
    """Write the record, with `notes` in it, and the weights."""
    weights = model.weights
    assert weights is not None
    correction = {} if model.correction is None else {"correction": model.correction}
    write_npz(path / WEIGHTS, weights.arrays() | correction)
    record = {
        "format_version": FORMAT_VERSION,
        "model": weights.kind,
        "positions": model.array.positions,
        "spacing": model.array.spacing,
        "grid_size": weights.grid_size,
        "layers": weights.depth,
        "normalize": weights.normalize,
        "conjugate": model.conjugate,
        "array_error": model.array_error,
        "weights_sha256": sha256(path / WEIGHTS),
    }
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
    found = _version_folders(folder) if folder.is_dir() else {}
    newest = max(found, default=0)
    if found and (found[newest] / RECORD).exists():
        held = read_model(found[newest]).model.array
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
    check_geometry(folder, array)
    check_writable(folder)
    with staged(folder) as partial:
        partial.mkdir()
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


def _read_format_1(path: Path, record: dict[str, Any]) -> StoredModel:
    array = make_array(record["positions"], record["spacing"])
    weights, correction = _read_weights(path / WEIGHTS, record, array)
    model = InferenceModel(
        array,
        weights,
        correction,
        bool(record["conjugate"]),
        array_error=check_array_error(record.get("array_error", 0.0)),
        start=_read_weights(path / START, record["start"], array)[0] if "start" in record else None,
    )
    return StoredModel(path, model, weights, record)


def _read_weights(path: Path, record: dict[str, Any], array: Array) -> tuple[FrozenWeights, Any]:
    """The weights, and the correction or None."""
    if sha256(path) != record["weights_sha256"]:
        raise ValueError(f"{path.name} does not match its checksum")
    arrays = read_npz(path)
    correction, size = arrays.pop("correction", None), check_grid_size(array, record["grid_size"])
    return FrozenWeights(
        record["model"], array, size, bool(record["normalize"]), **arrays
    ), correction
