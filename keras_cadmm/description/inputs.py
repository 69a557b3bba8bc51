"""The files that are read because of an option, and so must not be written over."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from keras_cadmm.description.board import board_file
from keras_cadmm.files.containers import file_and_variable
from keras_cadmm.files.streams import files_of
from keras_cadmm.model_folder import model_files

READ: dict[str, Callable[[Any], list[Path]]] = {
    **dict.fromkeys(("files", "data", "chirp"), files_of),
    **dict.fromkeys(("model", "models", "fine_tune", "beside", "start"), model_files),
    "imports": lambda path: [path],
    "board": lambda name: [board_file(name)],
    **dict.fromkeys(
        ("calibration", "coordinates", "response"),
        lambda source: files_of(file_and_variable(os.fspath(source))[0]),
    ),
}


def files_read(options: Mapping[str, Any]) -> list[Path]:
    """Each option in `READ` has one value or a list. Values that are no names are left aside."""
    return [
        path
        for name, given in options.items()
        if name in READ
        for value in (given if isinstance(given, list) else [given])
        if isinstance(value, str | os.PathLike)
        for path in READ[name](value)
    ]
