"""The stages from a frame to its cells, with the settings that a radar gives them."""

import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import InputError, check_switch, option
from keras_cadmm.geometry.limits import SPEED_OF_LIGHT
from keras_cadmm.radar.processing import finders
from keras_cadmm.radar.processing.cfar import DEFAULT_CFAR_FALSE_ALARM, check_cfar_false_alarm
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.division.bands import Bands, Division
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.ego_motion import EgoMotion
from keras_cadmm.radar.processing.kernel.imaging import check_kernel
from keras_cadmm.radar.processing.maps import MapSettings, RangeDopplerMap
from keras_cadmm.radar.processing.multiplexing import FrameChannels
from keras_cadmm.radar.processing.near_field import Antennas
from keras_cadmm.radar.processing.odometry import Odometer
from keras_cadmm.radar.processing.still_world import is_at_rest, speed_spread, stand_still

KEPT_CHANNEL_SETS = 8  # what is made for some working channels is kept for so many different sets
_USUAL_BIN_M = 0.2  # without the chirp's settings; that of a sweep of 750 MHz


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """The user's choices for finding cells. `Recording.points` says what each means."""

    dense: bool = False
    no_cleaning: bool = False
    remove_static: bool = False
    unfold_doppler: bool = False
    cfar_false_alarm: float = DEFAULT_CFAR_FALSE_ALARM
    threads: int | None = None
    ego_motion: EgoMotion | None = None

    def __post_init__(self) -> None:
        for name in ("dense", "unfold_doppler", "remove_static", "no_cleaning"):
            check_switch(option(name), getattr(self, name))
        check_cfar_false_alarm(option("cfar_false_alarm"), self.cfar_false_alarm)


class FrameCells(NamedTuple):
    """The cells of one frame as they were recorded, their map, and how to correct them.

    Attributes:
        is_contradicted: The cells do not agree with the velocity that was given for the radar.
        drops_still_targets: What stands on the ground is to be removed, which takes its direction.
    """

    echoes: Echoes
    rd_map: RangeDopplerMap
    correction: Correction
    is_contradicted: bool = False
    drops_still_targets: bool = False

    def stand_still(self, direction: np.ndarray, doppler: np.ndarray) -> np.ndarray:
        """Which waves of these directions `[3, W]` and this Doppler `[W]` stand on the ground."""
        spread = speed_spread(self.correction.array, self.rd_map.chirps)
        return stand_still(self.rd_map.motion, direction, doppler, spread)


@dataclass(frozen=True)
class CellSearch:
    """Finds the cells of frames, on the channels of `radar`."""

    radar: Radar
    map_settings: MapSettings
    finder: finders.Finder
    correction: Correction
    odometer: Odometer
    ego_motion: EgoMotion | None

    def __call__(self, number: int, frame: np.ndarray) -> FrameCells:
        """The cells of the frame of this number."""
        settings, correction = self.map_settings, self.correction
        if self.ego_motion is None:
            rd_map = RangeDopplerMap(frame, settings)
            return FrameCells(self.finder(rd_map, correction), rd_map, correction)

        # The still world shows the motion, so it must stay in the map until that is known.
        rd_map = RangeDopplerMap(frame, replace(settings, remove_static=False))
        rd_map.motion, is_contradicted = self.ego_motion(number, rd_map, self.odometer)
        is_moving = np.isfinite(rd_map.motion[0]) and not is_at_rest(rd_map.motion, rd_map.chirps)
        if settings.remove_static and not is_moving:
            rd_map.remove_static()
        return FrameCells(
            self.finder(rd_map, correction),
            rd_map,
            correction,
            is_contradicted,
            drops_still_targets=settings.remove_static and is_moving,
        )


class CellSearches:
    """The search of a radar's frames, and those for when some of its channels are left out.

    Args:
        shape: The chirps and the samples of a frame.
    """

    def __init__(self, radar: Radar, shape: tuple[int, int], options: SearchOptions) -> None:
        if options.unfold_doppler and not _has_turns(radar):
            raise InputError(
                f"{option('unfold_doppler')}: would have no effect on one transmitter, or with "
                "phase codes or Doppler division"
            )
        self.options, self._shape = options, shape
        self.whole = _cell_search(radar, shape, options, ())
        self._without = functools.lru_cache(KEPT_CHANNEL_SETS)(self._new_search)

    def without(self, channels: Collection[int]) -> CellSearch:
        """The search on the other channels, or on all if the others make no array."""
        return self._without(frozenset(channels)) if channels else self.whole

    def _new_search(self, left_out: frozenset[int]) -> CellSearch:
        try:
            radar = self.whole.radar.without(left_out)
        except InputError:
            return self.whole
        return _cell_search(radar, self._shape, self.options, sorted(left_out))


def _cell_search(
    radar: Radar, shape: tuple[int, int], options: SearchOptions, watched: Sequence[int]
) -> CellSearch:
    chirps, samples = shape
    channels = FrameChannels(
        width=radar.width,
        used=radar.channels,
        watched=watched,
        transmitters=radar.transmitters,
        turn_starts=None if radar.chirp is None else radar.chirp.turns(radar.transmitters),
        phase_codes=radar.phase_codes,
        lines=radar.senders // radar.transmitters,
    )
    map_settings = MapSettings(
        channels=channels,
        division=_division(radar, chirps, watched),
        beat_offsets=radar.beat_offsets,
        repairs=not options.no_cleaning,
        drops_mirrors=not options.no_cleaning,
        remove_static=options.remove_static,
        false_alarm=options.cfar_false_alarm,
        has_image_band=radar.capture is not None and radar.capture.image_band,
        threads=options.threads,
    )
    finder = finders.finder_for(options.dense, not options.no_cleaning, bool(radar.doppler_offsets))
    correction = correction_for(radar, samples, options.unfold_doppler)
    bin_m = radar.chirp.range_m(1, samples) if radar.chirp else _USUAL_BIN_M
    odometer = Odometer(correction, bin_m)
    return CellSearch(radar, map_settings, finder, correction, odometer, options.ego_motion)


def _division(radar: Radar, chirps: int, faulty: Sequence[int]) -> Division | None:
    if not radar.doppler_offsets:
        return None
    check_kernel("the cells of Doppler-division frames")
    working = {channel // radar.receivers for channel in radar.channels}
    return Division(
        bands=Bands(radar.doppler_offsets, chirps),
        array=radar.array,
        channels=radar.channels,
        gains=radar.gains,
        silent=sorted({channel // radar.receivers for channel in faulty} - working),
    )


def correction_for(radar: Radar, samples: int | None, unfold_doppler: bool) -> Correction:
    """What makes plane waves of this radar's cells.

    `samples` is None for snapshots, which have no range. One transmitter alone unfolds no speed.
    """
    antennas = None
    if samples and radar.chirp and radar.antennas is not None and not radar.conjugate:
        bin_wavelengths = radar.chirp.range_m(1, samples) * radar.chirp.carrier_hz / SPEED_OF_LIGHT
        antennas = Antennas(radar.antennas[:, radar.channels], bin_wavelengths)
    folds = radar.transmitters if unfold_doppler and _has_turns(radar) else 1
    correction = Correction(
        array=radar.array,
        gains=radar.gains,
        antennas=antennas,
        folds=folds,
        conjugate=radar.conjugate,
    )
    if radar.chirp is None:
        return correction
    return replace(
        correction,
        cycle_m_per_s=radar.chirp.cycle_m_per_s(radar.transmitters),
        sweep_share=(samples or 0) * radar.chirp.sweep_hz_a_sample / radar.chirp.carrier_hz,
    )


def _has_turns(radar: Radar) -> bool:
    """Whether its channels were sampled at different times, which shows a target's true speed."""
    senders = {channel // radar.receivers for channel in radar.channels}
    return len(senders) > 1 and not radar.phase_codes and not radar.doppler_offsets
