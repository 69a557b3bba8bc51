"""Which channel each file is, where every receiver has a file of its own."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from keras_cadmm.errors import InputError
from keras_cadmm.files.rows import Rows, SideBySide
from keras_cadmm.files.sigmf import SigmfRecording

logger = logging.getLogger(__name__)


def natural_order(path: Path) -> tuple[list[Any], Path]:
    """A key that puts frame_2 before frame_10, unlike a shell."""
    parts = re.split(r"(\d+)", str(path).lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path


def as_one_array(receivers: Sequence[Rows]) -> Rows:
    """The receivers as channels: in the order that they state, or else in the given one."""
    recordings = [one for one in receivers if isinstance(one, SigmfRecording)]
    not_applied = sorted({key for one in recordings for key in one.not_applied})
    if not_applied:
        logger.warning("%s: %s is not applied.", recordings[0].path, " and ".join(not_applied))
    if len(receivers) == 1:
        if recordings and recordings[0].is_one_of_several:
            raise InputError(
                f"{recordings[0].path} says that it holds only some of an array's receivers. Give "
                "the files of all of them, or their .sigmf-collection."
            )
        return receivers[0]
    paths = [receiver.path for receiver in receivers]
    if len({path.resolve() for path in paths}) < len(paths):
        twice = max(paths, key=paths.count)
        raise InputError(f"{twice} was given twice. Give each receiver's file once.")
    if any(one.first_channel is not None for one in recordings):
        receivers = _as_stated(receivers)
    elif paths == sorted(paths):  # as a shell lists them, with rx10 before rx2
        receivers = sorted(receivers, key=lambda receiver: natural_order(receiver.path))
    names = ", ".join(receiver.path.name for receiver in receivers)
    logger.info("Reading these as the channels, in this order: %s.", names)
    return SideBySide(receivers)


def _as_stated(receivers: Sequence[Rows]) -> list[Rows]:
    by_channel: dict[int, Rows] = {}
    for receiver in receivers:
        channel = receiver.first_channel if isinstance(receiver, SigmfRecording) else None
        if channel is None or channel in by_channel:
            fault = "none" if channel is None else f"{channel}, like {by_channel[channel].path}"
            raise InputError(
                f"{receiver.path}: expected a spatial:channel_index of its own, got {fault}"
            )
        by_channel[channel] = receiver
    channels = sorted(by_channel)
    if channels[-1] + by_channel[channels[-1]].width != sum(one.width for one in receivers):
        logger.warning(
            "%s and the other files state the channels %s, so some are missing. The geometry must "
            "be that of these alone.",
            *(receivers[0].path, ",".join(map(str, channels))),
        )
    return [by_channel[channel] for channel in channels]
