"""What a recording's strong cells say: the array's errors, and whether the description fits."""

import logging
import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.description.trials import Trials
from keras_cadmm.errors import option
from keras_cadmm.radar.captures.frames import FrameFile
from keras_cadmm.radar.cells.array_error import measure_array_error
from keras_cadmm.radar.cells.detector import LEAKAGE_BINS, Detector, RangeGate, antennas_of
from keras_cadmm.radar.cells.diagnosis import diagnose
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.finding import find_echoes
from keras_cadmm.radar.cells.gain_errors import measure_gain_errors
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.cells.preparing import prepared
from keras_cadmm.radar.signal.clipping import are_no_harmonics
from keras_cadmm.radar.signal.transforms import turns

# A survey reads this many frames, or up to the second number while it has too few cells.
_SURVEY_FRAMES, MOST_SURVEY_FRAMES, _ENOUGH_CELLS, _CELLS_A_FRAME = 8, 64, 16, 64
_LOOPS_FOR_A_SPEED = 8

logger = logging.getLogger(__name__)


def spread_over(file: FrameFile, numbers: range, few: bool = False) -> Iterator[np.ndarray]:
    """Some of these frames, in an order that covers them evenly wherever it is cut short."""
    counts = [_SURVEY_FRAMES] + [MOST_SURVEY_FRAMES] * (not few)
    places = np.concatenate([np.linspace(0, len(numbers) - 1, count) for count in counts])
    return (file[numbers[place]] for place in dict.fromkeys(places.astype(int).tolist()))


def finite_or_empty(frame: np.ndarray) -> np.ndarray:
    return frame if np.isfinite(frame).all() else np.zeros_like(frame)


def strong_cells(frames: Iterable[np.ndarray], detector: Detector) -> Echoes:
    """Those of the first few of these frames."""
    parts: list[Echoes] = []
    for frame in frames:
        echoes, found = find_echoes(finite_or_empty(frame), detector)
        parts.append(found.with_profiles(_strongest(echoes, found, detector.gate)))
        if _is_enough(parts):
            break
    return Echoes.joined(parts)


class Survey:
    """Stored frames are surveyed in advance, with `read`. Others as they arrive, with `update`.

    A farthest range is left aside, so that it changes nothing about the nearer points.

    Args:
        shape: A frame's chirps and samples.
        trials: None leaves the description unchecked.

    Attributes:
        array_error: The given one, or the measured one. None leaves it to each frame.
        gain_errors: Those of an uncalibrated board, to divide dense cells by, if any were found.
    """

    def __init__(
        self,
        radar: Radar,
        detector: Detector,
        shape: tuple[int, int],
        array_error: float | None,
        trials: Trials | None,
    ) -> None:
        self._radar, (self._chirps, self._samples), self._trials = radar, shape, trials
        gate = replace(detector.gate, last_bin=math.inf, farthest_m=math.inf)
        self._detector = replace(detector, gate=gate)
        self.array_error, self._is_given = array_error, array_error is not None
        self._parts: deque[Echoes] = deque(maxlen=max(_SURVEY_FRAMES, _ENOUGH_CELLS))
        self._surveyed = self._skipped = 0
        self.gain_errors: np.ndarray | None = None

    def read(self, file: FrameFile) -> None:
        found = strong_cells(spread_over(file, range(len(file))), self._detector)
        self._diagnose(found)
        self._measure_gains(found)
        if not self._is_given:
            self._measure(found, "")
        if self.array_error is None:
            logger.info(
                "Too few strong echoes to measure the array error in advance. It will be measured "
                "in each frame."
            )

    def update(self, echoes: Echoes, source: Map) -> None:
        """Each of the first frames counts. Later, one now and then takes the oldest's place."""
        self._skipped += 1
        if self._skipped < MOST_SURVEY_FRAMES and _is_enough(self._parts):
            return
        if not len(found := _strongest(echoes, source, self._detector.gate)):
            return
        self._parts.append(found)
        self._surveyed, self._skipped = self._surveyed + 1, 0
        strong = Echoes.joined(self._parts)
        if self._surveyed.bit_count() == 1:  # ever more rarely, since it takes a few frames' time
            self._diagnose(strong)
            self._measure_gains(strong)
        if not self._is_given:
            self._measure(strong, " It is refined as more frames arrive.")

    def stop_checking(self) -> None:
        """Leave the description unchecked from now on."""
        self._trials = None

    def _diagnose(self, strong: Echoes) -> None:
        if self._trials is None:
            return
        may_fold = self._chirps >= _LOOPS_FOR_A_SPEED and not self._detector.unfold_doppler
        if warning := diagnose(
            self._targets(strong), self._radar, self._trials, self._seen, may_fold
        ):
            logger.warning("%s", warning)
            self.stop_checking()

    def _measure_gains(self, strong: Echoes) -> None:
        radar, detector = self._radar, self._detector
        if (
            not detector.is_dense
            or not detector.cleans
            or radar.is_calibrated
            or not radar.array.is_lattice
        ):
            return
        errors = measure_gain_errors(self._seen(self._targets(strong), radar), radar.array)
        if errors is not None and self.gain_errors is None:
            logger.info(
                "Correcting channel errors of %.1f dB and %.0f degrees (RMS), measured on the "
                "recording. A small pointing offset remains, which only a calibration on a "
                "reflector removes. %s turns this off.",
                np.std(20 * np.log10(np.abs(errors))),
                np.std(np.angle(errors, deg=True)),
                option("no_cleaning", True),
            )
        self.gain_errors = self.gain_errors if errors is None else errors

    def _targets(self, strong: Echoes) -> Echoes:
        return strong[(strong.range_bin >= LEAKAGE_BINS) & (strong.range_bin < self._samples - 1)]

    def _seen(self, echoes: Echoes, radar: Radar) -> Echoes:
        """The cells as they would be prepared if this were the radar."""
        count = radar.transmitters
        if count != self._radar.transmitters:
            echoes = replace(echoes, turn=turns(radar.channels, radar.width, count))
        antennas = antennas_of(radar, self._samples)
        detector = replace(self._detector, transmitters=count, antennas=antennas)
        return prepared(echoes, radar.array, radar.gains, detector, self._chirps)

    def _measure(self, strong: Echoes, remark: str) -> None:
        """A reflector shows no error that changes with the angle, so the larger value counts."""
        seen = self._seen(strong.calibrated(self.gain_errors), self._radar)
        measured = measure_array_error(seen, self._radar.array)
        if measured is None:
            return
        stored = self._radar.array_error or 0.0
        if self.array_error is None:
            instead = f" Using the calibration's {stored:.2%}." if stored > measured else ""
            logger.info(
                "The array error is %.2f%%, measured on the cleanest of %d strong cells.%s",
                *(100 * measured, len(strong), instead + remark),
            )
        self.array_error = max(measured, stored)


def _strongest(echoes: Echoes, found: Map, gate: RangeGate) -> Echoes:
    peaks = found.peaks_among(echoes)
    strong = peaks[peaks.inside(gate, found.power.shape[1])].strongest(_CELLS_A_FRAME)
    return strong[are_no_harmonics(strong.power, found.frame)]


def _is_enough(parts: list[Echoes] | deque[Echoes]) -> bool:
    return len(parts) >= _SURVEY_FRAMES and sum(map(len, parts)) >= _ENOUGH_CELLS
