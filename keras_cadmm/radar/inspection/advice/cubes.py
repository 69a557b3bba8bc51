"""The notices about frames that are not what the options take them for."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_cadmm.description.options import ADC, CENTRED, RANGE, RANGE_DOPPLER
from keras_cadmm.description.ranking import Sources
from keras_cadmm.errors import InputError, option
from keras_cadmm.radar.captures import cubes
from keras_cadmm.radar.captures.axes import CubeAxes
from keras_cadmm.radar.captures.frames import Frames
from keras_cadmm.radar.inspection.advice.axis_orders import (
    CLEAR_NATS,
    likeliest_orders,
    may_be_transposed,
)
from keras_cadmm.radar.inspection.advice.domains import has_still_row, likely_domain
from keras_cadmm.radar.inspection.advice.offsets import advice_on_offsets
from keras_cadmm.radar.inspection.advice.trials import Trials, quietly
from keras_cadmm.radar.processing.cube import Cube, NotFinite, cube_of
from keras_cadmm.radar.processing.maps import usable_range_bins

_MOST_CHANNELS = 8  # of a frame that are looked at, which bounds the time
_CONTENTS = {
    ADC: "ADC samples",
    RANGE: "the output of the range FFT",
    RANGE_DOPPLER: "the output of the Doppler FFT",
    CENTRED: "the centred output of the Doppler FFT",
}


@dataclass(frozen=True)
class CubeAdvisor:
    """Checks the domain, the order of the axes and the Doppler offsets against one frame.

    Attributes:
        trials: The user's description. None gives no advice.
        axes: The order that the user has named, which is never doubted.
    """

    sources: Sources
    trials: Trials | None
    axes: str | None
    variable: str | None
    domain: str

    def misreading(
        self, frames: Frames, frame: np.ndarray, stored: np.ndarray, first_cube: Any
    ) -> str | None:
        """A warning if this one of the frames is read wrongly.

        Args:
            stored: The same frame before its FFTs were undone.
            first_cube: The array or the file that the first frames are from, if they are cubes.
        """
        cube = None if self.trials is None else _rough_cube(frame)
        if cube is None:
            return None
        warning = None if frames.capture else _warning_on_domain(frame, stored, self.domain)
        # Transmitters in turn along the chirps make many a wrong order fit the array.
        is_guessed = frames.axes is not None and frames.axes.turns > 1
        if warning is None and first_cube is not None and (is_guessed or may_be_transposed(cube)):
            other_axes = self.other_axes(first_cube, frames.axes)
            warning = other_axes and (
                f"The cube's axes were read as {frames.axes}, but its echoes fit {other_axes} "
                "far better. If that is their order, the points will be wrong without it."
            )
        bins = usable_range_bins(frames.chirp_samples, frame.dtype.kind != "c")
        return warning or advice_on_offsets(cube, bins, self.sources.first("doppler_offsets"))

    def other_axes(self, first_cube: Any, used: CubeAxes | None = None) -> str | None:
        """The option for the likeliest order of the axes, unless that `used` is about as likely.

        Every order is tried on the first frame of this array or file.
        """
        if self.trials is None or self.axes is not None:
            return None
        orders = []
        with quietly(), suppress(InputError):
            cube = cubes.first_cube(first_cube, self.variable)
            # A cube that can be read was refused for some other reason.
            if used is not None or not cubes.can_be_read(cube, self.sources):
                frames = cubes.frames_in_each_order(cube, self.sources)
                orders = likeliest_orders(frames, self.trials)
        own = [order.nats for order in orders if used and order.layout.names == used.names]
        if not orders or (own and orders[0].nats < own[0] + CLEAR_NATS):
            return None
        return option("axes", orders[0].layout.names)


def _rough_cube(frame: np.ndarray) -> Cube | None:
    """The cube of a few of a frame's channels, or None if it has values that are not finite."""
    some = frame[:, :_MOST_CHANNELS]
    with np.errstate(invalid="ignore", over="ignore"):
        centred = some - some.mean((0, 2), keepdims=True)
    try:
        return cube_of(centred, range(some.shape[1]), some.shape[1])
    except NotFinite:
        return None


def _warning_on_domain(frame: np.ndarray, stored: np.ndarray, given: str) -> str | None:
    """A warning if the stored frame is not in the `given` domain, from which it was restored."""
    found = likely_domain(stored[:, :_MOST_CHANNELS])
    if found is None and given != ADC and likely_domain(frame[:, :_MOST_CHANNELS]):
        found = ADC
    if found is None or found == given:
        return None
    remedy = option("domain", found)
    if found in (RANGE_DOPPLER, CENTRED) and not has_still_row(stored):
        if given in (RANGE_DOPPLER, CENTRED):
            return None
        remedy = f"{option('domain', RANGE_DOPPLER)}, or {CENTRED} if zero speed is in the middle"
    return (
        f"The cube looks like {_CONTENTS[found]}, but is read as {_CONTENTS[given]}. If it is, the "
        f"points will be wrong: give {remedy}."
    )
