"""The settings with which a frame's cells are found, and those that suit a radar."""

import functools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keras_cadmm.description.chirp import Chirp
from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import InputError, as_numbers, check_positive, check_switch, option
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.limits import SPEED_OF_LIGHT
from keras_cadmm.radar.signal.thresholding import DEFAULT_CFAR_FALSE_ALARM, check_cfar_false_alarm
from keras_cadmm.radar.signal.transforms import turns

LEAKAGE_BINS = 4  # the first hold what goes straight from the transmitters to the receivers
_SLIGHT = 0.05  # radians; or range bins, which change an amplitude by about the same share

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Antennas:
    """Each channel's transmitter and receiver `[2, M, 2]`, and a range bin, all in wavelengths."""

    places: np.ndarray
    range_bin: float

    @functools.cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The different places `[A, 2]`, and the index `[2, M]` of each channel's among them."""
        places, index = np.unique(self.places.reshape(-1, 2), axis=0, return_inverse=True)
        return places, index.reshape(2, -1)

    @functools.cached_property
    def farthest_bent_bin(self) -> float:
        """Beyond this range bin, an echo is a plane wave to within a good calibration's error."""
        offsets = self.places.sum(0) / 2 / self.range_bin  # at endfire, in range bins
        if offsets.std(0).max() > _SLIGHT:
            return math.inf
        return float(np.pi * np.square(self.places).sum((0, 2)).std() / self.range_bin / _SLIGHT)


@dataclass(frozen=True)
class RangeGate:
    """The ranges to keep. Those in metres are the reported ones, and need the `chirp`."""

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
        return f"from {nearest} " + (
            f"to bin {self.last_bin:g}" if self.last_bin < math.inf else "on"
        )

    def bins_to_show(self, samples: int, is_half: bool) -> int:
        """How many range bins a picture needs, from the first."""
        last = self.last_bin
        if self.chirp:
            last = (self.farthest_m + self.chirp.range_bias_m) / self.chirp.range_m(1, samples)
        return int(min(max(last, 0) + 2, (samples + 1) // 2 if is_half else samples))

    def passes(
        self, range_bin: np.ndarray, fine_range_bin: np.ndarray, doppler: np.ndarray, samples: int
    ) -> np.ndarray:
        """For each cell. `doppler` is in cycles a loop."""
        # The axis wraps, so leakage that peaks just below zero is in the last bin.
        last_bin = min(self.last_bin, samples - (2 if self.first_bin or self.nearest_m else 1))
        kept = (range_bin >= self.first_bin) & (range_bin <= last_bin)
        if self.chirp and (self.nearest_m or self.farthest_m < math.inf):
            speed = self.chirp.speed_m_per_s(doppler, 1, self.transmitters)
            range_m = self.chirp.true_range_m(fine_range_bin, samples, speed)
            kept &= (range_m >= self.nearest_m) & (range_m <= self.farthest_m)
        return kept


@dataclass(frozen=True)
class Detector:
    """How the cells of a frame are found.

    Attributes:
        channels: Those to use, by default all.
        beat_offsets: Of each channel in use, in cycles a sample, and the sample whose phases
            stay as they are when the offsets are taken out.
        turn_starts: When each transmitter sends, as a share of the loop, if not evenly.
        antennas: Where they are, if a near target's wavefront is to be flattened.
        phase_codes, has_image_band: As in `Capture`.
        cleans: Repair hit samples, leave out ghosts, and look beside strong targets.
        array, gains: Those of the channels in use, which cleaning needs.
        is_dense: Take every cell with an echo of its own, and not only the peaks.
    """

    transmitters: int = 1
    channels: Sequence[int] | None = None
    false_alarm: float = DEFAULT_CFAR_FALSE_ALARM
    remove_static: bool = False
    unfold_doppler: bool = False
    gate: RangeGate = RangeGate()
    beat_offsets: tuple[np.ndarray, float] | None = None
    turn_starts: np.ndarray | None = None
    antennas: Antennas | None = None
    phase_codes: Sequence[Sequence[int]] | None = None
    threads: int | None = None
    has_image_band: bool = False
    cleans: bool = False
    array: Array | None = None
    gains: np.ndarray | None = None
    is_dense: bool = False

    @property
    def folds(self) -> int:
        """How many speeds a cell's Doppler may stand for."""
        return self.transmitters if self.unfold_doppler else 1

    def channels_in(self, width: int) -> tuple[list[int], list[int], np.ndarray]:
        """Of a frame with so many: those in use, those to transform, and the turns of the first."""
        if width not in self._channels:
            channels = _checked_channels(self.channels, width)
            # Phase codes mix the channels, so those that are not wanted are needed too.
            others = sorted({*range(width)} - {*channels}) * (self.phase_codes is not None)
            turn = turns(channels, width, self.transmitters, self.turn_starts)
            self._channels[width] = channels, channels + others, turn
        return self._channels[width]

    @functools.cached_property
    def _channels(self) -> dict[int, tuple[list[int], list[int], np.ndarray]]:
        return {}


def _checked_channels(chosen: Sequence[int] | None, width: int) -> list[int]:
    if chosen is None:
        return list(range(width))
    given = as_numbers("channels", chosen, "iu")
    channels = given.tolist()
    if given.ndim != 1 or not channels or min(channels) < 0 or max(channels) >= width:
        raise InputError(
            f"channels: expected some of the frame's {width}, 0 to {width - 1}, got {channels}"
        )
    return list(channels)


def detector_for(
    radar: Radar,
    samples: int,
    gate: RangeGate,
    cfar_false_alarm: float,
    remove_static: bool,
    no_cleaning: bool,
    unfold_doppler: bool = False,
    threads: int | None = None,
    is_dense: bool = False,
) -> Detector:
    chirp, transmitters = radar.chirp, radar.transmitters
    if check_switch(option("unfold_doppler"), unfold_doppler) and not has_turns(radar):
        raise InputError(
            f"{option('unfold_doppler')}: would have no effect on one transmitter, or with phase "
            "codes"
        )
    return Detector(
        transmitters,
        radar.channels,
        check_cfar_false_alarm(option("cfar_false_alarm"), cfar_false_alarm),
        check_switch(option("remove_static"), remove_static),
        unfold_doppler,
        gate,
        radar.beat_offsets,
        None if chirp is None else chirp.turns(transmitters),
        antennas_of(radar, samples),
        None if radar.capture is None else radar.capture.phase_codes,
        threads,
        bool(radar.capture and radar.capture.image_band),
        not check_switch(option("no_cleaning"), no_cleaning),
        radar.array,
        radar.gains,
        is_dense,
    )


def detector_like(whole: Detector, radar: Radar, samples: int) -> Detector:
    """For some of the channels that `whole` is for. One transmitter alone unfolds no speed."""
    unfolds = whole.unfold_doppler and has_turns(radar)
    switches = whole.remove_static, not whole.cleans, unfolds, whole.threads, whole.is_dense
    return detector_for(radar, samples, whole.gate, whole.false_alarm, *switches)


def antennas_of(radar: Radar, samples: int) -> Antennas | None:
    if not (chirp := radar.chirp) or radar.antennas is None or radar.conjugate:
        return None
    wavelengths = chirp.range_m(1, samples) * chirp.carrier_hz / SPEED_OF_LIGHT
    return Antennas(radar.antennas[:, radar.channels], wavelengths)


def has_turns(radar: Radar) -> bool:
    """Whether its channels were sampled at different times, which shows a target's true speed."""
    turn = turns(radar.channels, radar.width, radar.transmitters)
    return bool(np.ptp(turn)) and not radar.phase_codes


def gate_for(
    radar: Radar, samples: int, min_range_m: float | None, max_range_m: float | None
) -> RangeGate:
    """Without a chirp, the limits are taken for range bins."""
    low, high, chirp = option("min_range_m"), option("max_range_m"), radar.chirp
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
        return RangeGate(0, math.inf, nearest, farthest, chirp, radar.transmitters)
    for name in [low] * bool(nearest) + [high] * (max_range_m is not None):
        logger.warning(
            "Without the chirp's settings there are no metres, so %s is read as a range bin.", name
        )
    return RangeGate(nearest, farthest)
