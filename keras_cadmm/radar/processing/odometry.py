"""The radar's own motion in one frame, measured on the peaks of its map.

The still world is one rigid body, but so is a lorry. So the two bodies that explain the most peaks
are found, and one of them counts as the world only if it is too large for a vehicle.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.fold_waves import fold_waves
from keras_cadmm.radar.processing.kernel.waves import MOST_WAVES, rigid_bodies
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.range_gate import LEAKAGE_BINS
from keras_cadmm.radar.processing.still_world import SpeedSpread, misfit_nats, speed_spread

# These were set on drives like those of `benchmark --parts driving`, with other seeds.
_FASTEST_M_PER_S = 70.0  # 250 km/h
_MOST_PERIODS = 8  # of the folds, to either side; the search's time grows with the square
_MOST_RESIDUAL = 0.4  # a peak that one wave explains worse has no direction to speak of
MEASURED_DOUBT = 0.003  # of the speed: how far the still world's echoes scatter on a road
# One object gives many peaks. So a body's support is counted in places of this size.
_PLACE_M = 4.0
_PLACE_DEG = 15.0
_FEWEST_PLACES = 8
# The world is wider or deeper than a lorry, even one that fills a third of the view.
_WIDEST_VEHICLE_DEG = 70.0
_LONGEST_VEHICLE_M = 30.0
_LEAST_SHARE = 0.4  # of the peaks that are not the other body's
_CLEAR_LEAD = 2  # times the places of a second body that is too large for a vehicle as well
# A parked radar needs less proof, as long as nothing passes it as the world would on a drive.
_FEWEST_PEAKS_AT_REST = 3
_WALKING_M_PER_S = 4.0
_REST_BINS = 0.25  # of Doppler; a slower radar leaves the still world in the row of zero speed


class Peaks(NamedTuple):
    """W peaks that are plane waves.

    Attributes:
        waves: `[4, W]`: the direction of each, and its speed, up to a multiple of the `period`.
        residual: `[W]`, the share that this wave leaves unexplained.
    """

    waves: np.ndarray
    residual: np.ndarray
    range_m: np.ndarray
    period: int
    spread: SpeedSpread


@dataclass(frozen=True)
class Odometer:
    """Measures velocities in cycles a loop, in the radar's own axes.

    Attributes:
        correction: That of the frames' cells.
        bin_m: The length of a range bin.
    """

    correction: Correction
    bin_m: float

    def peaks(self, rd_map: RangeDopplerMap) -> Peaks:
        """The strongest wave of each of the map's strongest peaks."""
        rows, bins = rd_map.peaks()
        # Leakage moves with the radar, and can wrap to the last bin.
        last_bin = min(rd_map.usable_bins, rd_map.samples - 1)
        chosen = np.flatnonzero((bins >= LEAKAGE_BINS) & (bins < last_bin))
        if len(chosen) > MOST_WAVES:
            chosen = chosen[rd_map.power[rows[chosen], bins[chosen]].argsort()[-MOST_WAVES:]]
        rows, bins = rows[chosen], bins[chosen]
        correction = self.correction
        echoes = rd_map.echoes(rows, bins, rd_map.offsets(rows, bins)).calibrated(correction.gains)
        waves = fold_waves(echoes, correction.array, correction.conjugate)
        fold = misfit_nats(waves).argmin(0)
        cell = np.flatnonzero(waves.residual[fold, np.arange(len(fold))] < _MOST_RESIDUAL)
        fold = fold[cell]
        return Peaks(
            waves=np.concatenate([waves.direction[:, fold, cell], [echoes.doppler[cell] + fold]]),
            residual=waves.residual[fold, cell],
            range_m=bins[cell] * self.bin_m,
            period=len(waves.residual),
            spread=speed_spread(correction.array, rd_map.chirps),
        )

    def velocity(self, peaks: Peaks, chirps: int) -> np.ndarray | None:
        """`[3]`: the velocity against the still world, or None if the peaks do not show it."""
        if len(peaks.range_m) < _FEWEST_PEAKS_AT_REST:
            return None
        cycle_m_per_s = self.correction.cycle_m_per_s
        fastest = min(_FASTEST_M_PER_S / cycle_m_per_s, _MOST_PERIODS * peaks.period)
        spread = (*peaks.spread, MEASURED_DOUBT)
        velocities, fits = rigid_bodies(peaks.waves, peaks.period, fastest, spread)

        azimuth_deg = np.degrees(np.arctan2(peaks.waves[0], peaks.waves[1]))
        # A peak that fits both bodies speaks for neither.
        first, second = (
            _places_of_world(azimuth_deg[own], peaks.range_m[own], np.count_nonzero(~other))
            for own, other in ((fits[0] & ~fits[1], fits[1]), (fits[1] & ~fits[0], fits[0]))
        )
        if first > _CLEAR_LEAD * second or second > _CLEAR_LEAD * first:
            return velocities[int(second > first)].astype(float)
        is_parked = (
            is_at_rest(velocities[0], chirps)
            and not second
            and np.count_nonzero(fits[0]) >= _FEWEST_PEAKS_AT_REST
            and _fastest_speed(peaks) * cycle_m_per_s < _WALKING_M_PER_S
        )
        return velocities[0].astype(float) if is_parked else None


def is_at_rest(velocity: np.ndarray, chirps: int) -> bool:
    """Whether the still world lies at zero speed, in frames of so many loops."""
    return math.hypot(*velocity[:3].tolist()) * chirps < _REST_BINS


def _places_of_world(azimuth_deg: np.ndarray, range_m: np.ndarray, candidates: int) -> int:
    """The number of places that a body's peaks fill, or 0 if it cannot be the still world."""
    if len(range_m) < max(_FEWEST_PLACES, _LEAST_SHARE * candidates):
        return 0
    places = set((azimuth_deg // _PLACE_DEG + 1j * (range_m // _PLACE_M)).tolist())
    is_large = _extent(azimuth_deg) > _WIDEST_VEHICLE_DEG or _extent(range_m) > _LONGEST_VEHICLE_M
    return len(places) if is_large and len(places) >= _FEWEST_PLACES else 0


def _extent(values: np.ndarray) -> float:
    """Without the outermost on either side, which may fit by chance."""
    ordered = np.sort(values)
    return float(ordered[-2] - ordered[1])


def _fastest_speed(peaks: Peaks) -> float:
    """Of any peak, at the slowest of its aliases."""
    speed = peaks.waves[3]
    return float(np.abs(speed - peaks.period * np.rint(speed / peaks.period)).max())
