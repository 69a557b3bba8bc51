"""The ranges that a user wants."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from keras_cadmm.description.chirp import Chirp
from keras_cadmm.errors import InputError, check_positive, option

LEAKAGE_BINS = 4  # the first range bins hold what goes straight from the TX to the RX antennas

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class RangeGate:
    """The ranges to keep, of a frame with so many `samples`.

    The limits in metres apply to the reported range, and need the `chirp` and the `transmitters`.
    """

    samples: int
    first_bin: float = 0
    last_bin: float = math.inf
    nearest_m: float = 0
    farthest_m: float = math.inf
    chirp: Chirp | None = None
    transmitters: int = 1

    def __str__(self) -> str:
        nearest = f"{self.nearest_m:g} m" if self.nearest_m else f"range bin {self.first_bin:g}"
        if self.farthest_m < math.inf:
            return f"from {nearest} to {self.farthest_m:g} m"
        if self.last_bin < math.inf:
            return f"from {nearest} to bin {self.last_bin:g}"
        return f"from {nearest} on"

    def bins_to_show(self, usable_bins: int) -> int:
        """How many of the usable range bins a picture needs, counted from the first."""
        last = self.last_bin
        if self.chirp:
            last = (self.farthest_m + self.chirp.range_bias_m) / self.chirp.range_m(1, self.samples)
        return int(min(max(last, 0) + 2, usable_bins))

    def passes(
        self, range_bin: np.ndarray, fine_range_bin: np.ndarray, doppler: np.ndarray
    ) -> np.ndarray:
        """Which of these cells lie inside. `doppler` is in cycles a loop."""
        last_bin = self.samples - 1
        if self.first_bin or self.nearest_m:
            last_bin -= (
                1  # the axis wraps, so leakage that peaks just below zero is in the last bin
            )
        is_inside = (range_bin >= self.first_bin) & (range_bin <= min(self.last_bin, last_bin))
        if self.chirp and (self.nearest_m or self.farthest_m < math.inf):
            speed = self.chirp.speed_m_per_s(doppler, 1, self.transmitters)
            range_m = self.chirp.true_range_m(fine_range_bin, self.samples, speed)
            is_inside &= (range_m >= self.nearest_m) & (range_m <= self.farthest_m)
        return is_inside


def range_gate(
    samples: int,
    chirp: Chirp | None,
    transmitters: int,
    min_range_m: float | None,
    max_range_m: float | None,
) -> RangeGate:
    """The gate of the user's limits, checked. Without a chirp, they are taken for range bins."""
    low, high = option("min_range_m"), option("max_range_m")
    nearest = 0.0 if min_range_m is None else check_positive(low, min_range_m, or_zero=True)
    farthest = math.inf if max_range_m is None else check_positive(high, max_range_m)
    if farthest <= nearest:
        raise InputError(f"{high}: expected more than {low}, {nearest:g}, got {farthest:g}")
    first_bin = (nearest + chirp.range_bias_m) / chirp.range_m(1, samples) if chirp else nearest
    if nearest and first_bin > samples - 2:
        raise InputError(
            f"{low}: expected a range inside the frame's {samples} bins, got bin {first_bin:.0f}"
        )
    if chirp:
        return RangeGate(
            samples=samples,
            nearest_m=nearest,
            farthest_m=farthest,
            chirp=chirp,
            transmitters=transmitters,
        )
    notice = "Without the chirp's settings there are no metres, so %s is read as a range bin."
    if nearest:
        logger.warning(notice, low)
    if max_range_m is not None:
        logger.warning(notice, high)
    return RangeGate(samples=samples, first_bin=nearest, last_bin=farthest)
