"""A whole calibration of a radar, from the inspection of its frames or its snapshots."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.calibration import Calibration
from keras_cadmm.description.radar import BeatOffsets, Radar
from keras_cadmm.errors import InputError, option
from keras_cadmm.radar.captures.frames import Frames, FrameStream, Numbered, chosen_numbers
from keras_cadmm.radar.inspection import sampling
from keras_cadmm.radar.inspection.faults import DEAD, Faults, in_words
from keras_cadmm.radar.inspection.gains.beat_offsets import measure_beat_offsets
from keras_cadmm.radar.inspection.gains.reflector import cells_of_reflector, reflector_gains
from keras_cadmm.radar.inspection.gains.self_calibration import self_calibrate
from keras_cadmm.radar.inspection.measuring import Inspection
from keras_cadmm.radar.processing.dense import with_thermal_noise
from keras_cadmm.radar.processing.echoes import STRONG_DB, Echoes
from keras_cadmm.radar.processing.maps import LOOPS_AROUND_A_WALL
from keras_cadmm.radar.processing.near_field import flattened_towards
from keras_cadmm.radar.processing.plane_waves import CLUTTER_RESIDUAL, single_residual
from keras_cadmm.radar.processing.range_gate import RangeGate
from keras_cadmm.radar.processing.search import CellSearch

_MOST_UNTOLD_ERROR = 0.02  # with the noise unknown, what is left beyond this is taken for noise
_MOST_PASSES = 4  # for the faults and for the cells; and for both again, without the beat offsets

logger = logging.getLogger(__name__)


class Direction(NamedTuple):
    """Where a reflector is."""

    angle_deg: float
    elevation_deg: float


class NoEcho(InputError):
    """The frames have no strong cell."""


def check_direction(
    radar: Radar, angle_deg: float | None, elevation_deg: float | None
) -> Direction | None:
    """A reflector's direction, or None for a calibration on an ordinary recording."""
    if angle_deg is None:
        if elevation_deg is not None:
            raise InputError(
                f"{option('elevation_deg')}: would have no effect without {option('angle_deg')}"
            )
        return None
    elevation_deg = 0.0 if elevation_deg is None else elevation_deg
    radar.echo(angle_deg, elevation_deg)  # which refuses a direction that the array does not see
    return Direction(float(angle_deg), float(elevation_deg))


def check_channels(faults: Faults, radar: Radar, may_be_dead: bool = False) -> None:
    """Refuse to measure the gain of a dead channel, and warn of the other faults."""
    if not faults:
        return
    if DEAD in faults.values() and not may_be_dead:
        working = [channel for channel in radar.channels if faults.get(channel) != DEAD]
        others = f", or calibrate the others with {option('channels', working)}"
        raise InputError(
            "The gains cannot be measured on this recording, so nothing was written. The "
            f"{in_words(faults, radar)}. Repair it{others if len(working) > 1 else ''}."
        )
    logger.warning("The %s, so its gain may be poor.", in_words(faults, radar))


def calibrated_on_frames(
    frames: Frames, chosen: slice, search: CellSearch, gate: RangeGate, direction: Direction | None
) -> Radar:
    """The radar, calibrated on a reflector in this direction, or with None on all strong cells."""
    radar, samples = search.radar, frames.chirp_samples
    if direction is not None and frames.chirps < LOOPS_AROUND_A_WALL:
        search = _with_thermal_noise(search)
    passes = _passes(frames, chosen)
    inspection = _inspected(passes, search, gate, direction, None)
    offset_bins = measure_beat_offsets(inspection.cells) if len(inspection.cells) else None
    offsets = None if offset_bins is None else offset_bins / samples
    if offsets is not None:
        # Phases are kept in the middle of the chirp, so the gains hold without the offsets too.
        removed = BeatOffsets(offsets, samples / 2)
        inspection = _inspected(passes, search, gate, direction, removed)

    # Only now can the faults count, since a channel whose peak lies two bins away seems dead.
    check_channels(inspection.faults, radar, may_be_dead=not search.map_settings.repairs)
    if not len(inspection.cells):
        raise NoEcho(
            "The gains cannot be measured on this recording, so nothing was written. No cell "
            f"{gate} is {STRONG_DB} dB above the noise."
        )
    if offset_bins is not None:
        spread = np.ptp(offset_bins)
        logger.info("The channels' beat frequencies differ by up to %.2f bins.", spread)
    if direction is not None:
        _say_which_reflector(inspection.cells, radar, samples)

    result = calibrated(inspection, direction)
    assert result.calibration is not None
    sweep = None if offsets is None or radar.chirp is None else radar.chirp.sweep_hz_a_sample
    calibration = replace(
        result.calibration, beat_offsets=offsets, samples=samples, sweep_hz_a_sample=sweep
    )
    return replace(result, calibration=calibration)


def calibrated(inspection: Inspection, direction: Direction | None) -> Radar:
    """The radar with the gains of the inspection's cells, and the array error that remains.

    Gains that the radar has already are the start of a calibration without a reflector.
    """
    cells, radar = inspection.cells, inspection.radar
    if direction is None:
        gains, error = self_calibrate(cells.calibrated(radar.gains), radar.array)
        calibration = Calibration(gains if radar.gains is None else gains * radar.gains)
        logger.warning(
            "A pointing offset remains: all angles may be off by a small common amount. Only a "
            "calibration on a reflector at a known angle removes it."
        )
    else:
        echo = radar.echo(*direction)
        gains = reflector_gains(cells.aligned, echo)
        calibration = Calibration(
            gains,
            direction.angle_deg,
            elevation_deg=direction.elevation_deg,
            echo=None if radar.array.is_lattice else echo,
        )
        after = cells.calibrated(gains)
        unexplained = single_residual(after.aligned, radar.array) * after.power - after.noise
        error = max(float(unexplained.sum() / after.power.sum()), 0.0)
    largest_error = CLUTTER_RESIDUAL if cells.noise.all() else _MOST_UNTOLD_ERROR
    return replace(radar, calibration=calibration, array_error=min(error, largest_error))


def say_if_level_is_assumed(
    radar: Radar, angle_deg: float | None, elevation_deg: float | None
) -> None:
    """Say so if a planar array was calibrated on a reflector whose elevation was not given."""
    if radar.array.axes == 2 and angle_deg is not None and elevation_deg is None:
        logger.info(
            "Assuming that the reflector is level with the array. If it is not, give %s.",
            option("elevation_deg"),
        )


def _with_thermal_noise(search: CellSearch) -> CellSearch:
    """In few loops the CFAR takes a room's clutter for noise, so a reflector in it seems weak."""
    finder = replace(search.finder, cleaners=(*search.finder.cleaners, with_thermal_noise))
    return replace(search, finder=finder)


def _inspected(
    passes: Iterator[Numbered],
    search: CellSearch,
    gate: RangeGate,
    direction: Direction | None,
    offsets: BeatOffsets | None,
) -> Inspection:
    """The faults and the cells to calibrate on, from two passes with these offsets removed."""
    search = replace(search, map_settings=replace(search.map_settings, beat_offsets=offsets))
    baseline = sampling.baseline_of(next(passes), search)
    cells = sampling.strong_cells_of(next(passes), search, gate, baseline)
    if len(cells):
        cells = _flat_cells(cells, search, direction)
    return Inspection(faults=baseline.faults, radar=search.radar, cells=cells)


def _passes(frames: Frames, chosen: slice) -> Iterator[Numbered]:
    """The same few frames for each pass. A live source gives only as many as some pass takes."""
    if isinstance(frames, FrameStream):
        first = itertools.islice(frames.numbered(chosen), sampling.MOST_FRAMES)
        return iter(itertools.tee(first, _MOST_PASSES))
    numbers = chosen_numbers(len(frames), chosen)
    return (sampling.spread_over(frames, numbers) for _ in range(_MOST_PASSES))


def _flat_cells(cells: Echoes, search: CellSearch, direction: Direction | None) -> Echoes:
    """The cells to calibrate on, with flat wavefronts and with the gains as they were recorded."""
    radar, antennas = search.radar, search.correction.antennas
    if direction is not None:
        flat = flattened_towards(cells, antennas, *direction)
        return cells_of_reflector(flat, radar, direction)
    gains = np.ones(1) if radar.gains is None else radar.gains
    cells = cells.with_trusted_folds()
    flat = search.correction(cells)
    return replace(flat, snapshots=flat.snapshots * gains, noise=cells.noise)


def _say_which_reflector(cells: Echoes, radar: Radar, samples: int) -> None:
    range_bin = cells.range_bin[0]
    logger.info(
        "Using the reflector in range bin %d%s, Doppler bin %d, %.0f dB above the noise.",
        range_bin,
        f" ({radar.chirp.range_m(range_bin, samples):.2f} m)" if radar.chirp else "",
        cells.doppler_bin[0],
        cells.snr_db[0],
    )
