"""The radar's own velocity in one frame, measured on the peaks of its map.

The still world is one rigid body, but so is a lorry. So the two bodies that explain the most peaks
are found, and one of them counts as the world only if it is too large for a vehicle.

This comes before any other cell is found. So points and images get the same velocity, and
`remove_static` can wait for it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.fold_waves import fold_waves
from keras_cadmm.radar.processing.kernel.waves import MOST_WAVES, rigid_bodies
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.range_gate import LEAKAGE_BINS
from keras_cadmm.radar.processing.still_world import SpeedSpread, misfit_nats, speed_spread
from keras_cadmm.radar.processing.windows import peak_offset

_BESIDE = np.array([[-1], [0], [1]])  # the steps to a peak's rows
# These were set on drives like those of `benchmark --parts driving`, with other seeds.
MEASURED_DOUBT = 0.003  # of the speed: how far the still world's echoes scatter on a road
_FASTEST_M_PER_S = 70.0  # 250 km/h
_MOST_PERIODS = 8  # of the folds, to either side; the search's time grows with the square
_MOST_RESIDUAL = 0.4  # a peak that one wave explains worse has no direction to speak of
_LEAST_AHEAD = 0.3  # the cosine beyond which noise can flip a direction to the other side
# One object gives many peaks. So a body's support is counted in places of this size.
_PLACE_DEG = 15.0
_PLACE_M = 4.0
_PLACE_SHARE = 0.2  # of the body's farthest range, if that is less, as in a room
_FEWEST_PLACES = 8
# The world is deeper than a lorry, or fills more of the view. A vehicle fills a third of it at
# most, but for the long side of one in the next lane, which lies in a strip.
_LONGEST_VEHICLE_M = 30.0
_WIDEST_VEHICLE_DEG = 60.0
_WIDEST_SIDE_DEG = 72.0
_STRIP_M = 3.0
_LEAST_SHARE = 0.6  # of the peaks that are not the other body's
# Among all the velocities that are tried, one fits random peaks by chance with up to so many nats,
# and so many more for each peak.
_CHANCE_NATS = 18
_LEAST_NATS = 1.5
_CLEARLY_NATS = 1
_CLEAR_LEAD = 2  # times the places of a second body that is too large for a vehicle as well
# No vehicle keeps its distance exactly, so a parked radar needs less proof. Its peaks at zero speed
# span this share of the range axis. Or they are a few reflectors that no one car holds, and nothing
# passes them quickly.
_FEWEST_PEAKS = 3
_PARKED_DEPTH = 0.6
_WIDEST_CAR_DEG = 40.0
_LONGEST_CAR_M = 10.0
_CLEAN_RESIDUAL = 0.1  # of a peak whose fold can be trusted for that
_WALKING_M_PER_S = 4.0


class Peaks(NamedTuple):
    """The W peaks of a map, each as its strongest wave.

    Attributes:
        waves: `[4, W]`: the direction of each, and its speed, up to a multiple of the `period`.
        residual: `[W]`, the share that this wave leaves unexplained.
        range_m: `[W]`, from the radar, whose range axis ends at `farthest_m`.
    """

    waves: np.ndarray
    residual: np.ndarray
    range_m: np.ndarray
    farthest_m: float
    period: int
    spread: SpeedSpread

    @property
    def have_directions(self) -> np.ndarray:
        """`[W]`, whether each one's direction can be used."""
        return (self.residual < _MOST_RESIDUAL) & (np.abs(self.waves[1]) > _LEAST_AHEAD)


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
        """The map's strongest peaks."""
        rows, bins = rd_map.peaks()
        # Leakage moves with the radar, and can wrap to the last bin.
        last_bin = min(rd_map.usable_bins, rd_map.samples - 1)
        chosen = np.flatnonzero((bins >= LEAKAGE_BINS) & (bins < last_bin))
        if len(chosen) > MOST_WAVES:
            chosen = chosen[rd_map.power[rows[chosen], bins[chosen]].argsort()[-MOST_WAVES:]]
        rows, bins = rows[chosen], bins[chosen]
        correction, y = self.correction, rd_map.at(rows, bins)
        y = y if correction.gains is None else y / correction.gains
        sizes = np.sqrt(rd_map.power[(rows + _BESIDE) % rd_map.chirps, bins])
        doppler = (rows - rd_map.centre + peak_offset(*sizes)) / rd_map.chirps
        waves = fold_waves(y, doppler, rd_map.channels.turn, correction.array, correction.conjugate)
        fold, cell = misfit_nats(*waves).argmin(0), np.arange(len(rows))
        return Peaks(
            waves=np.concatenate([waves.direction[:, fold, cell], [doppler + fold]]),
            residual=waves.residual[fold, cell],
            range_m=bins * self.bin_m,
            farthest_m=last_bin * self.bin_m,
            period=len(waves.residual),
            spread=speed_spread(correction.array, rd_map.chirps),
        )

    def velocity(self, peaks: Peaks) -> np.ndarray | None:
        """`[3]`: the velocity against the still world, or None if the peaks do not show it."""
        usable = np.flatnonzero(peaks.have_directions)
        velocities, supports = np.zeros((2, 3)), [0, 0]
        if len(usable) >= _FEWEST_PLACES:
            velocities, supports = self._bodies(peaks, usable)
        if max(supports) > _CLEAR_LEAD * min(supports):
            return velocities[int(supports[1] > supports[0])].astype(float)
        return np.zeros(3) if not any(supports) and self._is_parked(peaks) else None

    def _bodies(self, peaks: Peaks, usable: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """The velocities against two bodies, and the support of each as the still world."""
        fastest = _FASTEST_M_PER_S / self.correction.cycle_m_per_s
        fastest = min(fastest, _MOST_PERIODS * peaks.period)
        waves, range_m = peaks.waves[:, usable], peaks.range_m[usable]
        spread = (*peaks.spread, MEASURED_DOUBT)
        velocities, fits, nats = rigid_bodies(waves, peaks.period, fastest, spread)
        # A peak that fits both bodies is the first one's, unless it fits the second clearly better.
        fits[1] &= ~fits[0] | (nats[1] > nats[0] + _CLEARLY_NATS)
        fits[0] &= ~fits[1]
        counts, supports = fits.sum(1).tolist(), [0, 0]
        for body, own in enumerate(fits):
            needed = max(_FEWEST_PLACES, _LEAST_SHARE * (len(usable) - counts[1 - body]))
            by_chance = _CHANCE_NATS + _LEAST_NATS * counts[body]
            if counts[body] >= needed and nats[body] @ own > by_chance:
                supports[body] = _support_as_world(waves[:, own], range_m[own])
        return velocities, supports

    def _is_parked(self, peaks: Peaks) -> bool:
        speed = peaks.waves[3]
        is_still = np.abs(speed - np.rint(speed)) < peaks.spread.doppler
        range_m = peaks.range_m[is_still]
        if len(range_m) < _FEWEST_PEAKS:
            return False
        slowest = np.abs(speed - peaks.period * np.rint(speed / peaks.period))
        is_fast = slowest * self.correction.cycle_m_per_s > _WALKING_M_PER_S
        is_fast &= peaks.residual < _CLEAN_RESIDUAL
        if (is_fast & is_still).any():  # the channels do not fit their description
            return False
        if _extent(range_m) > _PARKED_DEPTH * peaks.farthest_m:
            return True
        width_deg = np.ptp(_azimuths_deg(peaks.waves[:, is_still]))
        are_apart = width_deg > _WIDEST_CAR_DEG or np.ptp(range_m) > _LONGEST_CAR_M
        return bool(are_apart and len(range_m) < _FEWEST_PLACES and not is_fast.any())


def _support_as_world(waves: np.ndarray, range_m: np.ndarray) -> int:
    """The number of places that a body's peaks fill, or 0 if it may be a vehicle."""
    azimuth_deg = _azimuths_deg(waves)
    width_deg = _extent(azimuth_deg)
    is_large = (
        width_deg > _WIDEST_SIDE_DEG
        or _extent(range_m) > _LONGEST_VEHICLE_M
        or (width_deg > _WIDEST_VEHICLE_DEG and not _lie_in_a_strip(waves[:2] * range_m))
    )
    if not is_large:
        return 0
    place_m = min(_PLACE_M, _PLACE_SHARE * range_m.max())
    places = len(set((azimuth_deg // _PLACE_DEG + 1j * (range_m // place_m)).tolist()))
    return places if places >= _FEWEST_PLACES else 0


def _lie_in_a_strip(places: np.ndarray) -> bool:
    """Whether most of these places `[2, W]` do. A few may belong to the body only by chance."""
    across = np.linalg.eigh(np.cov(places))[1][:, 0] @ places
    return bool(np.ptp(np.quantile(across, [0.15, 0.85])) < _STRIP_M)


def _azimuths_deg(waves: np.ndarray) -> np.ndarray:
    return np.degrees(np.arctan2(waves[0], waves[1]))


def _extent(values: np.ndarray) -> float:
    """The outermost on either side may fit by chance, so each counts half."""
    ordered = np.sort(values).tolist()
    return (ordered[-1] + ordered[-2] - ordered[1] - ordered[0]) / 2
