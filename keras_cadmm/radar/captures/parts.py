"""The files of one capture: a cascade's chips, and the parts that a recorder cuts it into."""

import logging
import re
import struct
from collections.abc import Sequence
from pathlib import Path

from keras_cadmm.errors import InputError, option
from keras_cadmm.files.containers import first_bytes
from keras_cadmm.files.unread import say_unread
from keras_cadmm.radar.captures.stream import (
    PACKET_BYTES,
    ByteStream,
    PacketStream,
    has_packet_headers,
)

CHIPS = ("master", "slave1", "slave2", "slave3")
# Only TI's tools give the first kind of name. People also give the second to separate captures.
_TIS_NAME = re.compile(r"(.*_raw_|.*(?:master|slave\d)_)(\d+)((?:_data)?\.bin)", re.I)
_NUMBERED = re.compile(r"(.*_)(\d+)(\.bin)", re.I)
_FULL_PART_BYTES = 737_460 * PACKET_BYTES  # the DCA1000's software begins a new file at 1 GiB
_MOST_PARTS = 10_000  # a larger number in a name is a date or the like
_INDEX = struct.Struct("<12xIQ")  # after a tag, a version and flags: the valid frames, and bytes

logger = logging.getLogger(__name__)


def open_streams(paths: Sequence[Path], chips: int, frame_bytes: int) -> list[ByteStream]:
    """One stream for each chip. A cascade's files are told apart by their names."""
    if chips == 1:
        paths = _in_order(paths)
        return [(PacketStream if has_packet_headers(first_bytes(paths[0])) else ByteStream)(paths)]
    data = [path for path in paths if not path.name.lower().endswith("_idx.bin")]
    groups = [[path for path in data if chip in path.name.lower()] for chip in CHIPS]
    groups = [group for group in groups if group]
    if len(groups) != chips or sum(map(len, groups)) != len(data):
        raise InputError(
            f"expected the data files of {chips} chips, with {', '.join(CHIPS[:chips])} in their "
            f"names, got {', '.join(path.name for path in paths)}. If each file is a plain array "
            f"of all channels, name its axes, as in {option('axes', 'tx,rx,chirp,sample')}."
        )
    return [
        ByteStream(parts, [_valid_bytes(path, frame_bytes) for path in parts])
        for parts in map(_in_order, groups)
    ]


def bytes_before(path: Path) -> int | None:
    """How much of the capture lies in earlier parts. None if they are not all beside it."""
    name = _NUMBERED.fullmatch(path.name)
    if not name or not int(name[2]):
        return 0
    earlier = [_part(path, name, number) for number in range(min(int(name[2]), _MOST_PARTS))]
    is_sure = bool(_TIS_NAME.fullmatch(path.name))
    if not all(part.is_file() for part in earlier):
        return None if is_sure or path.stat().st_size == _FULL_PART_BYTES else 0
    is_later_part = is_sure or _are_cut_by_recorder([*earlier, path])
    return sum(part.stat().st_size for part in earlier) if is_later_part else 0


def _in_order(paths: Sequence[Path]) -> list[Path]:
    """Numbered parts of one capture go by their numbers, since a shell puts 10 before 2."""
    for path in paths[:1] if all(path.is_file() for path in paths) else paths:
        first_bytes(path)  # which says why it cannot be read
    is_sure = all(_TIS_NAME.fullmatch(path.name) for path in paths)
    found = [(_TIS_NAME if is_sure else _NUMBERED).fullmatch(path.name) for path in paths]
    names = [name for name in found if name]
    if len(names) < len(paths) or len({name[1] for name in names}) > 1:
        return list(paths)
    numbers, ordered = zip(
        *sorted(zip((int(name[2]) for name in names), paths, strict=True)), strict=True
    )
    if not (is_sure or _are_cut_by_recorder(ordered)):
        return list(paths)
    if list(numbers) != list(range(numbers[0], numbers[-1] + 1)):
        raise InputError(
            f"Some parts of the capture are missing. Only the parts {list(numbers)} were given."
        )
    following = _part(ordered[-1], min(names, key=lambda name: int(name[2])), numbers[-1] + 1)
    if following.is_file() and (is_sure or _are_cut_by_recorder([*ordered, following])):
        logger.warning("The capture goes on in %s, which was not given.", following.name)
    return list(ordered)


def _part(path: Path, name: re.Match[str], number: int) -> Path:
    """The file beside it with another number, written with the same leading zeros."""
    digits = len(name[2]) if name[2].startswith("0") else 1
    return path.with_name(f"{name[1]}{number:0{digits}}{name[3]}")


def _are_cut_by_recorder(paths: Sequence[Path]) -> bool:
    """The DCA1000's software cuts after a fixed number of packets, wherever in a frame that is."""
    *full, last = (path.stat().st_size for path in paths)
    return all(size == full[0] >= last and size % PACKET_BYTES == 0 for size in full)


def _valid_bytes(path: Path, frame_bytes: int) -> int:
    """A cascade's file may be longer than its recording. The index beside it counts the frames."""
    size, index = path.stat().st_size, path.with_name(path.name.replace("_data.", "_idx."))
    frames, recorded = 0, size
    if index != path and index.is_file() and index.stat().st_size >= _INDEX.size:
        frames, recorded = _INDEX.unpack_from(first_bytes(index))
    packed = 3 * frame_bytes // 4
    if recorded == frames * packed > 0 or (not frames and size % frame_bytes and not size % packed):
        raise InputError(
            f"{path}: a frame should have {frame_bytes} bytes, but has three quarters of that, as "
            "with 12-bit packing. Record with data_packaging = 0."
        )
    valid = min(size, frames * frame_bytes) if frames else size
    say_unread(path, size - valid, f"follow the {frames} frames that {index.name} counts")
    return valid
