"""SigMF recordings, collections and archives, after version 1.2 of its specification.

The `sigmf` library reads the headers of later capture segments as samples, and takes only one
recording of an archive. So the metadata are read here, and the samples are mapped.
"""

import hashlib
import json
import logging
import re
import tarfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._reading import mapped, reading, release_pages
from keras_cadmm.errors import Damaged, InputError, check_integer, check_real
from keras_cadmm.files.rows import InSequence
from keras_cadmm.files.streams import Stream
from keras_cadmm.geometry.limits import MAX_CHANNELS

_ARCHIVE, _COLLECTION, _META, _DATA = (
    f".sigmf{ending}" for ending in ("", "-collection", "-meta", "-data")
)
SUFFIXES = (_ARCHIVE, _COLLECTION, _META, _DATA)
# `spatial` is followed. The standard's other extensions only describe a recording.
_EXTENSIONS = ("spatial", "antenna", "capture_details", "signal", "traceability", "adsb", "wifi")
_NOT_APPLIED = ("spatial:element_geometry", "spatial:calibration")
_DATATYPE = re.compile(r"c(f32|f64|[iu]32|[iu]16|[iu]8)(_[lb]e)?")
_HASHED_AT_ONCE = 2**24

# Gives the bytes of a file beside the others, on the disk or in an archive.
Load = Callable[[Path], np.ndarray]

logger = logging.getLogger(__name__)


class SigmfRecording(InSequence):
    """The samples of all its capture segments.

    Attributes:
        first_channel: Its place among the receivers of an array, if it states one.
        is_one_of_several: It says that other recordings hold further channels.
        not_applied: The keys that would change the result, and are not followed.
    """

    def __init__(self, path: Path, load: Load) -> None:
        record = json.loads(load(path).tobytes())
        about, captures = record["global"], record.get("captures") or [{}]
        _check_extensions(about)
        name = about.get("core:dataset")
        data = load(path.parent / name if name else path.with_suffix(_DATA))
        _check_hash(data, about.get("core:sha512"))
        super().__init__(_segments(path, data, about, captures))
        if not len(self):
            raise Damaged("it has no samples")

        self.first_channel: int | None = None
        if "spatial:channel_index" in about:
            self.first_channel = _count(about, "spatial:channel_index")
        is_in_collection = "core:collection" in about or self.first_channel is not None
        has_fewer = self.width < _count(about, "spatial:num_elements")
        self.is_one_of_several = has_fewer or (is_in_collection and self.width == 1)
        self.not_applied = [key for key in _NOT_APPLIED if any(key in one for one in captures)]
        stated = {"core:offset": 0} | about | captures[0]
        keys = ("core:sample_rate", "core:frequency", "core:offset", "core:global_index")
        self.timing = {
            key: check_real(key, stated[key]) for key in keys if stated.get(key) is not None
        }
        if len({one["core:frequency"] for one in captures if "core:frequency" in one}) > 1:
            logger.warning("%s is tuned to several frequencies. One geometry serves for all.", path)
        self._say_if_cut(record.get("annotations") or [], _count(about, "core:offset"))

    def _say_if_cut(self, annotations: Sequence[Any], offset: int) -> None:
        ends = (
            _count(one, "core:sample_start") + _count(one, "core:sample_count")
            for one in annotations
        )
        if max(ends, default=0) > offset + len(self):
            logger.warning("%s ends before its last annotation, so it was cut.", self.path)


def open_sigmf(path: Path) -> list[SigmfRecording]:
    """The recordings of any of SigMF's files, in the order of its collection if it has one."""
    suffix = path.suffix.lower()
    load: Load = mapped
    with reading(path, "SigMF recording"):
        files = [path.with_suffix(_META) if suffix == _DATA else path]
        if suffix == _ARCHIVE:
            files, load = _archive(path)
        if files[0].suffix.lower() == _COLLECTION:
            files = _streams_of(files[0], load)
        if not files:
            raise Damaged("it lists no recordings")
    recordings = []
    for file in files:
        with reading(file, "SigMF recording"):
            recordings.append(SigmfRecording(file, load))
    return recordings


def _archive(path: Path) -> tuple[list[Path], Load]:
    """Its collection, or else all its recordings. A member's path goes on from the archive's."""
    whole = mapped(path)
    try:
        with tarfile.open(path, "r:") as archive:
            members = {path / one.name.lstrip("/"): one for one in archive if one.isfile()}
    except tarfile.TarError:
        raise Damaged("it is cut short, or no uncompressed tar archive") from None
    # macOS adds a file of attributes for each member.
    members = {name: one for name, one in members.items() if not name.name.startswith("._")}

    def load(name: Path) -> np.ndarray:
        if name not in members:
            raise Damaged(f"the archive has no {name.name}")
        return whole[members[name].offset_data :][: members[name].size]

    collections = [name for name in members if name.suffix == _COLLECTION]
    recordings = sorted(name for name in members if name.suffix == _META)
    if not collections:
        if not recordings:
            raise Damaged("the archive has no recordings")
        return recordings, load
    # Each recording lies in a folder of its own, which the collection does not name.
    by_name = {name.name: name for name in recordings}
    listed = _streams_of(collections[0], load)
    return [by_name.get(name.name, name) for name in listed], load


def _streams_of(collection: Path, load: Load) -> list[Path]:
    """A stream is an object with a name, or before version 1.2 a list that begins with one."""
    about = json.loads(load(collection).tobytes())["collection"]
    _check_extensions(about)
    names = (one["name"] if isinstance(one, dict) else one[0] for one in about["core:streams"])
    return [collection.parent / (name.removesuffix(_META) + _META) for name in names]


def _segments(path: Path, data: np.ndarray, about: Any, captures: Sequence[Any]) -> list[Stream]:
    """The stretches of samples that lie between the headers."""
    datatype = _DATATYPE.fullmatch(about["core:datatype"])
    if not datatype:
        raise InputError(
            f"{path}: expected complex samples, such as cf32_le or ci16_le, got the type "
            f"{about['core:datatype'][:20]!r}"
        )
    order = ">" if datatype[2] == "_be" else "<"
    dtype = np.dtype(f"{order}{datatype[1][0]}{int(datatype[1][1:]) // 8}")
    width = check_integer(
        "core:num_channels", _count(about, "core:num_channels") or 1, 1, MAX_CHANNELS
    )
    data = data[: max(len(data) - _count(about, "core:trailing_bytes"), 0)]

    starts = [_count(capture, "core:sample_start") for capture in captures]
    if starts != sorted(starts):
        raise Damaged("its capture segments are not in the order of their core:sample_start")
    # Indices count from the offset. Some writers count from the file's first sample all the same.
    offset = _count(about, "core:offset")
    origin = offset if starts[0] >= offset else 0
    sizes = [2 * width * dtype.itemsize * int(n) for n in np.diff([origin, *starts]).tolist()]
    before_first: Any = {}
    segments, place = [], 0
    for capture, size in zip([before_first, *captures], [*sizes, len(data)], strict=True):
        place += _count(capture, "core:header_bytes")
        phase_deg = check_real("spatial:phase_offset", capture.get("spatial:phase_offset", 0))
        turn = complex(np.exp(-1j * np.radians(phase_deg % 360)))
        segments.append(Stream(path, data[place : place + size], dtype, width, turn))
        place += size
    if starts[-1] > origin and not len(segments[-1]):
        logger.warning("%s ends before its last capture segment, so it was cut.", path)
    return segments


def _count(fields: Any, key: str) -> int:
    """A field that counts something, and is 0 if it is left out."""
    value = fields.get(key, 0)
    is_whole = isinstance(value, float) and value.is_integer()
    return check_integer(key, int(value) if is_whole else value, 0, 2**63 - 1)


def _check_extensions(about: Any) -> None:
    declared = about.get("core:extensions")
    for extension in declared if isinstance(declared, list) else ():
        if not extension.get("optional", True) and extension["name"] not in _EXTENSIONS:
            raise InputError(
                f"it can be read only with the SigMF extension {extension['name']!r}, which is not "
                "known here. If that does not change the samples, mark it as optional."
            )


def _check_hash(data: np.ndarray, expected: str | None) -> None:
    if expected is None:
        return
    digest = hashlib.sha512()
    for start in range(0, len(data), _HASHED_AT_ONCE):
        digest.update(data[start : start + _HASHED_AT_ONCE].data)
        release_pages(data)
    if digest.hexdigest() != expected.lower():
        raise Damaged("its samples do not match its core:sha512, so they were cut or changed")
