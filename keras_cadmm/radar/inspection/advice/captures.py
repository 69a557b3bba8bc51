"""The notices about a capture whose data do not fit its settings."""

import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from keras_cadmm.description.chirp import Capture
from keras_cadmm.errors import option
from keras_cadmm.radar.captures.stream import ByteStream
from keras_cadmm.radar.captures.words import decode, frame_bytes
from keras_cadmm.radar.inspection.advice import slips
from keras_cadmm.radar.inspection.advice.axis_orders import (
    AS_CAPTURED,
    better_than_plain,
    plain_order,
)
from keras_cadmm.radar.inspection.advice.iq_order import MIRRORED, SWAPPED, symmetry
from keras_cadmm.radar.inspection.advice.layout import (
    BetterLayout,
    better_layout,
    changed,
    whole_shapes,
)
from keras_cadmm.radar.inspection.advice.trials import Changes, Trials, as_options, capture_as_text

_GROUP_BYTES = 16  # every order of the words repeats after so many, and packets hold whole groups
_MOST_SHAPES = 4  # that one notice names
_CONTRADICTED = "The data contradict the settings, so the points will be wrong."

logger = logging.getLogger(__name__)


class CaptureAdvisor:
    """Checks one recording's settings against its data, for the reader of that recording.

    Args:
        trials: The user's description, if there is one. Only changes that it accepts are named.

    Attributes:
        is_contradicted: The data fit other settings, and a notice has said so.
    """

    def __init__(self, trials: Trials | None) -> None:
        self.trials = trials
        self.is_contradicted = False

    def layout_to_read(
        self, stream: ByteStream, offset: int, capture: Capture, unstated: frozenset[str]
    ) -> Capture:
        """The capture, with those of its `unstated` keys changed that the data surely show."""
        better = better_layout(stream, offset, capture)
        first_frame = stream.read(offset, frame_bytes(capture))
        if self._is_plain_array(first_frame, capture, better) or better is None:
            return capture
        if _fits_after_a_seam(first_frame, stream, offset, capture):
            self._say_slipped(0)
            return capture
        if better.is_certain and better.changes.keys() <= unstated:
            logger.warning(
                "Using %s, which fits the data. The settings file does not specify this.",
                capture_as_text(better.changes),
            )
            return replace(capture, **better.changes)
        options = self._options_for(better.changes)
        remedy = f"They fit {options}."
        if options is None:
            remedy = (
                f"They were recorded with {capture_as_text(better.changes).replace('=', ' ')}, "
                "which the rest of the description rules out. Are these the settings of this "
                "capture?"
            )
        self.contradict(f"{_CONTRADICTED} {remedy}")
        return capture

    def check_plain_axes(self, data: bytes, axes: str, capture: Capture) -> None:
        """Warn if the bytes of a frame are not the plain array that these axes say."""
        better = better_than_plain(data, axes, capture)
        if better == AS_CAPTURED:
            self.contradict(f"{_CONTRADICTED} They fit a capture: leave out {option('axes')}.")
        elif better is not None:
            self.contradict(f"{_CONTRADICTED} They fit {option('axes', better)}.")

    def look_for_slips(self, read: Callable[[int], np.ndarray], count: int, receivers: int) -> None:
        """Say if so many stored frames have slipped."""
        first = None if self.is_contradicted else slips.first_slipped(read, count, receivers)
        if first is not None:
            self._say_slipped(first)

    def watched_for_slips(
        self, frames: Iterator[np.ndarray], receivers: int
    ) -> Iterator[np.ndarray]:
        """The same for frames that arrive once, which it hands on."""
        return (
            frames if self.is_contradicted else slips.watched(frames, receivers, self._say_slipped)
        )

    def hint_for_cut(self, capture: Capture, size: int, has_a_frame: bool) -> str:
        """A sentence on the shapes at which so many bytes would be whole frames, or nothing."""
        if any(capture.skipped_samples) or self.is_contradicted:
            return ""
        # Where the file has a frame, its echoes have ruled on all but the number of loops.
        shapes = [one for one in whole_shapes(capture, size) if not has_a_frame or "chirps" in one]
        accepted = filter(None, map(self._options_for, shapes))
        named = " or ".join(itertools.islice(accepted, _MOST_SHAPES))
        return f" If it was not cut, it would be whole with {named}." if named else ""

    def say_if_iq_is_wrong(self, frame: np.ndarray, capture: Capture, is_bin_file: bool) -> None:
        """Warn if this frame's echoes look like those of real samples, or of swapped I and Q."""
        fault = symmetry(frame, capture.image_band)
        if fault == MIRRORED:
            remedy = "Check the ADC's output format" if is_bin_file else "Give only their real part"
            logger.warning("Every echo has a mirror image, as real-only samples do. %s.", remedy)
        elif fault == SWAPPED:
            options = self._options_for({"q_first": not capture.q_first}) if is_bin_file else None
            logger.warning(
                "The echoes lie in the far half of the ranges, as they do when I and Q are "
                "swapped. If the targets are nearer, %s.",
                f"give {options}" if options else "swap the two parts of the samples",
            )

    def contradict(self, warning: str | None) -> None:
        """Give this warning, if there is one. No other advice follows it."""
        if warning is not None:
            self.is_contradicted = True
            logger.warning("%s", warning)

    def _say_slipped(self, first: int) -> None:
        cause = "Some bytes are missing" if first else "The stream begins inside a frame"
        self.contradict(
            f"The frames have slipped from frame {first} on, so their points will be wrong. {cause}"
            ", or the settings have another number of chirps than the radar. Bare bytes cannot be "
            "put right. The DCA1000's own datagrams can, and so can a pcap file of them."
        )

    def _is_plain_array(self, data: bytes, capture: Capture, better: BetterLayout | None) -> bool:
        """Whether these bytes of a frame are no capture of TI's, which a notice then says."""
        if self.trials is None or capture.chips > 1:
            return False
        other = better and changed(capture, better.changes)
        axes = plain_order(data, capture, [capture, other] if other else [capture])
        if axes is not None:
            self.contradict(f"{_CONTRADICTED} They fit a plain array with {option('axes', axes)}.")
        return axes is not None

    def _options_for(self, changes: Changes) -> str | None:
        """The options that make these changes to the capture, if any are accepted."""
        way = self.trials.for_capture(changes) if self.trials else {"capture": changes}
        return as_options(way) if way else None


def _fits_after_a_seam(data: bytes, stream: ByteStream, offset: int, capture: Capture) -> bool:
    """Whether the frame at `offset`, which is `data`, has a seam from which on the layout fits."""
    if len(data) < frame_bytes(capture) or capture.chips > 1:
        return False
    frame = decode([np.frombuffer(data, "<i2")], capture)
    skipped = slips.samples_to_skip(
        frame.reshape(capture.chirps, -1, capture.samples), capture.receivers
    )
    if skipped is None:
        return False
    groups = round(skipped / frame.size * len(data) / _GROUP_BYTES)
    return better_layout(stream, offset + groups * _GROUP_BYTES, capture) is None
