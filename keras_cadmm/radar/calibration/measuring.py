"""A whole calibration of a radar, from its snapshots or its frames."""

import itertools
import logging
from dataclasses import replace

import numpy as np

from keras_cadmm.description.calibration import Calibration
from keras_cadmm.description.radar import Radar, check_angle
from keras_cadmm.errors import InputError, option
from keras_cadmm.radar.calibration.reflector import calibrate
from keras_cadmm.radar.calibration.self_calibration import self_calibrate
from keras_cadmm.radar.captures.frames import Frames, FrameStream, chosen_numbers
from keras_cadmm.radar.cells.detector import Detector
from keras_cadmm.radar.cells.echoes import STRONG_DB, Echoes
from keras_cadmm.radar.cells.near_field import flattened
from keras_cadmm.radar.cells.plane_waves import lone_fit
from keras_cadmm.radar.cells.survey import MOST_SURVEY_FRAMES, spread_over, strong_cells
from keras_cadmm.radar.signal.transforms import peak_offset

_RIVAL_DB = 15  # a cell this much below the strongest may still be the reflector
_AT_THE_ANGLE = 0.6  # the share of a cell's power that shows it to be at the given angle
_SMALLEST_OFFSET = 0.03  # range bins, root mean square; it would leave about 0.02%
_MOST_UNTOLD_ERROR = 0.02  # with the noise unknown, what is left beyond this is taken for noise

logger = logging.getLogger(__name__)

Direction = tuple[float, float]  # azimuth and elevation, in degrees


class NoEcho(InputError):
    """Frames with no strong cell."""


def check_direction(angle_deg: float | None, elevation_deg: float | None) -> Direction | None:
    """A reflector's, or None for a calibration on an ordinary recording."""
    if angle_deg is None:
        if elevation_deg is not None:
            raise InputError(
                f"{option('elevation_deg')}: would have no effect without {option('angle_deg')}"
            )
        return None
    return (
        check_angle(option("angle_deg"), angle_deg),
        check_angle(option("elevation_deg"), 0.0 if elevation_deg is None else elevation_deg),
    )


def from_frames(
    frames: Frames, chosen: slice, radar: Radar, detector: Detector, direction: Direction | None
) -> Radar:
    """The radar, calibrated on the reflector there, or with None on all strong cells."""
    # Beat frequency offsets take a second pass over the same frames.
    if isinstance(frames, FrameStream):
        first = itertools.islice(frames.numbered(chosen), MOST_SURVEY_FRAMES)
        passes = iter(itertools.tee(frame for _, frame in first))
    else:
        passes = (spread_over(frames, chosen_numbers(len(frames), chosen)) for _ in range(2))
    samples = frames.chirp_samples

    def surveyed(beat_offsets: tuple[np.ndarray, float] | None) -> Echoes:
        if not len(
            echoes := strong_cells(next(passes), replace(detector, beat_offsets=beat_offsets))
        ):
            raise NoEcho(
                "The gains cannot be measured on this recording, so nothing was written. No cell "
                f"{detector.gate} is {STRONG_DB} dB above the noise."
            )
        gains = np.ones(1) if radar.gains is None else radar.gains
        flat = flattened(echoes.calibrated(gains), radar.array, detector.antennas, direction)
        echoes = replace(echoes, snapshots=flat.snapshots * gains)
        return echoes if direction is None else _reflector(echoes, radar, direction)

    echoes = surveyed(None)
    if (offsets := _beat_offsets(echoes)) is not None:
        logger.info("The channels' beat frequencies differ by up to %.2f bins.", np.ptp(offsets))
        offsets = offsets / samples
        # Phases are kept in the middle of the chirp, so the gains hold without the offsets too.
        echoes = surveyed((offsets, samples / 2))
    if direction is not None:
        range_bin = echoes.range_bin[0]
        metres = radar.chirp and f" ({radar.chirp.range_m(range_bin, samples):.2f} m)"
        logger.info(
            "Using the reflector in range bin %d%s, Doppler bin %d, %.0f dB above the noise.",
            *(range_bin, metres or "", echoes.doppler_bin[0], echoes.snr_db[0]),
        )
    found = from_echoes(echoes, radar, direction)
    assert found.calibration is not None
    sweep = None if offsets is None or radar.chirp is None else radar.chirp.sweep_hz_a_sample
    calibration = replace(
        found.calibration, beat_offsets=offsets, samples=samples, sweep_hz_a_sample=sweep
    )
    return replace(found, calibration=calibration)


def from_echoes(echoes: Echoes, radar: Radar, direction: Direction | None) -> Radar:
    """The same from cells. Gains that the radar has already are the start of a self-calibration."""
    array, (angle_deg, elevation_deg) = radar.array, direction or (None, 0.0)
    if angle_deg is None:
        gains, error = self_calibrate(echoes.calibrated(radar.gains), array)
        gains = gains if radar.gains is None else gains * radar.gains
        logger.warning(
            "A pointing offset remains: all angles may be off by a small common amount. Only a "
            "calibration on a reflector at a known angle removes it."
        )
    else:
        gains = calibrate(
            echoes.aligned,
            array,
            angle_deg,
            conjugate=radar.conjugate,
            elevation_deg=elevation_deg,
        )
        clean = echoes.calibrated(gains)
        left = lone_fit(clean.aligned, array)[0] * clean.power - clean.noise
        error = max(float(left.sum() / clean.power.sum()), 0.0)
    if not echoes.noise.all():
        error = min(error, _MOST_UNTOLD_ERROR)
    found = Calibration(gains, angle_deg, elevation_deg=elevation_deg)
    return replace(radar, calibration=found, array_error=min(error, 0.2))


def say_if_level_is_assumed(
    radar: Radar, angle_deg: float | None, elevation_deg: float | None
) -> None:
    if radar.array.axes == 2 and angle_deg is not None and elevation_deg is None:
        logger.info(
            "Assuming that the reflector is level with the array. If it is not, give %s.",
            option("elevation_deg"),
        )


def _reflector(echoes: Echoes, radar: Radar, direction: Direction) -> Echoes:
    """The strongest cell, or a strong one that is plainly at the angle; in each surveyed frame."""
    echoes = echoes[np.argsort(-echoes.power)]
    beam = np.abs(echoes.calibrated(radar.gains).aligned @ radar.echo(*direction).conj()) ** 2
    at_angle = beam / radar.array.size**2 > _AT_THE_ANGLE * echoes.calibrated(radar.gains).power
    at_angle &= echoes.power > echoes.power[0] * 10 ** (-_RIVAL_DB / 10)
    cell = int(at_angle.argmax())
    same = (np.abs(echoes.range_bin - echoes.range_bin[cell]) <= 1) & (
        np.abs(echoes.doppler_bin - echoes.doppler_bin[cell]) <= 1
    )
    return echoes[same]


def _beat_offsets(echoes: Echoes) -> np.ndarray | None:
    """How many range bins each channel's peak lies beyond their mean, if clearly not the same."""
    profiles = echoes.profiles.astype(float)
    peak = profiles[:, 1:-1].argmax(1)[:, None] + 1
    place = peak + peak_offset(*(np.take_along_axis(profiles, peak + i, 1) for i in (-1, 0, 1)))
    place = place[:, 0] - np.median(place[:, 0], -1, keepdims=True)
    offsets = np.median(place, 0)
    scatter = max(1.5 * np.median(np.abs(place - offsets)), np.median(10 ** (-echoes.snr_db / 20)))
    # Still cells repeat from frame to frame, so only different ones average out.
    distinct = len(set(zip(echoes.range_bin.tolist(), echoes.doppler_bin.tolist(), strict=True)))
    if offsets.std() < max(_SMALLEST_OFFSET, 3 * scatter / np.sqrt(distinct)):
        return None
    return offsets - offsets.mean()
