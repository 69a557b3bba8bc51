"""Where a model is stored: `<name>/<integer version>/`, as TF Serving expects it.

Beside the SavedModel, a version of format 1 holds `model.json` (the record), `weights.npz` (the
frozen weights, and a correction if one is built in) and `model.keras` (for further training).
If another network starts the fit, `start.npz` holds its weights.

Format 2 is for a user's own model, which frozen weights cannot describe. There `model.keras` is the
network, and `weights.npz` holds only the correction.
"""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._files import sha256
from keras_cadmm._ledger import protect
from keras_cadmm._reading import read_npz
from keras_cadmm.errors import Damaged, InputError, as_path, cause
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.grid import check_grid_size
from keras_cadmm.geometry.planar import make_array
from keras_cadmm.weights import FrozenWeights

FROZEN_FORMAT, OWN_FORMAT = 1, 2
RECORD, WEIGHTS, KERAS_MODEL = "model.json", "weights.npz", "model.keras"
START = "start.npz"
PRETRAINED = Path(__file__).parent / "pretrained"
_INTEGER = re.compile(r" *[+-]?[0-9]+ *")

Record = dict[str, Any]


def shipped_names() -> list[str]:
    return sorted(record.parent.name for record in PRETRAINED.glob(f"*/{RECORD}"))


def versions(folder: Path) -> list[int]:
    """The numbers of the versions in `folder`, in rising order."""
    return sorted(version_folders(folder))


def version_folders(folder: Path) -> dict[int, Path]:
    """The folders in `folder` that TF Serving takes for versions, by their number.

    Those are all whose name is an integer, such as 00000123. Of two with one number, it takes the
    last by name.
    """
    entries = sorted(entry for entry in folder.iterdir() if entry.is_dir())
    return {int(entry.name): entry for entry in entries if _INTEGER.fullmatch(entry.name)}


def locate(model: str | os.PathLike[str], name: str = "model") -> Path:
    """The version that a shipped name, a model folder (its newest) or a path stands for.

    A model is opened as a whole, so all its files count as inputs, also those for a server.
    """
    version = _version_of(model, name)
    for file in (version, *version.rglob("*")):
        protect(file)
    return version


def _version_of(model: str | os.PathLike[str], name: str) -> Path:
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
    if not (found := version_folders(path)):
        raise InputError(
            f"{path} is not a model folder: it has neither a {RECORD} nor numbered versions."
        )
    return found[max(found)]


@contextmanager
def reading(version: Path) -> Iterator[None]:
    """Inside, whatever goes wrong is reported as a fault of this version."""
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError) as error:
        why = cause(error) + f" in {RECORD}" * isinstance(error, KeyError)
        if isinstance(error, OSError) and error.filename:
            why = f"{Path(error.filename).name}: {why}"
        raise InputError(f"The model {version} is incomplete or corrupt: {why}.") from None


def read_record(version: Path) -> tuple[Record, Array]:
    """A version's record, and the array that it is for."""
    with reading(version):
        record = json.loads((version / RECORD).read_bytes())
        if record["format_version"] in (FROZEN_FORMAT, OWN_FORMAT):
            return record, make_array(record["positions"], record["spacing"])
    raise InputError(
        f"{version}: expected model format {FROZEN_FORMAT} or {OWN_FORMAT}, got "
        f"{record['format_version']!r}. A newer format needs a newer keras-cadmm."
    )


def read_arrays(path: Path, record: Record) -> dict[str, np.ndarray]:
    """The content of `weights.npz` or `start.npz`, whose checksum is in this part of the record."""
    return read_npz(_intact(path, record["weights_sha256"]))


def own_model_file(version: Path, record: Record) -> Path:
    """The `model.keras` of a version of format 2."""
    with reading(version):
        return _intact(version / KERAS_MODEL, record["keras_sha256"])


def _intact(path: Path, checksum: str) -> Path:
    if sha256(path) != checksum:
        raise Damaged(f"{path.name} does not match its checksum")
    return path


def frozen_weights(arrays: dict[str, np.ndarray], record: Record, array: Array) -> FrozenWeights:
    """The network in those arrays."""
    size = check_grid_size(array, record["grid_size"])
    numbers = {name: value for name, value in arrays.items() if name != "correction"}
    return FrozenWeights(record["model"], array, size, bool(record["normalize"]), **numbers)
