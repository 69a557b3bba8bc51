"""A made-up capture of a board, to try `points` and `image` on."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_cadmm._simulated import Content
from keras_cadmm.description.board import Board, read_board
from keras_cadmm.description.doppler_offsets import offsets_as_text
from keras_cadmm.description.makers.ti_commands import DDM_ORDER
from keras_cadmm.description.makers.ti_frames import EMPTY_BANDS
from keras_cadmm.description.makers.ti_profiles import read_profile
from keras_cadmm.description.merging import merge
from keras_cadmm.description.options import Options
from keras_cadmm.description.radar import Radar
from keras_cadmm.description.sources import gather
from keras_cadmm.errors import InputError, option
from keras_cadmm.geometry.limits import SPEED_OF_LIGHT
from keras_cadmm.radar.captures.words import fault_of, words_a_chirp
from keras_cadmm.radar.simulation.paths import echoes_of, encoded
from keras_cadmm.radar.simulation.street import drive, street

_FRAME_PERIOD_S = 0.05  # 20 frames a second
_FRAMES_A_SCENE = 20  # then the scene begins again, before its movers have left the view
# In steps of the ADC: an echo's amplitude, and the noise's standard deviation in I and in Q.
_LEVEL = 100
_NOISE = 30
# The places of a wall's three reflectors and two movers, in shares of the farthest range.
_PLACES = np.array(
    [[-0.3, 0.7, 0.1], [0.05, 0.65, -0.1], [0.35, 0.7, 0.2], [-0.2, 0.3, 0.05], [0.2, 0.5, -0.1]]
)
_VELOCITIES = np.array([[0, 0, 0]] * 3 + [[0.2, 0.4, 0], [-0.25, -0.3, 0.1]])  # of the top speed


def example_files(
    options: Options,
    out: Path,
    frames: int,
    seed: int,
    is_street: bool = False,
    speed_m_per_s: float | None = None,
) -> dict[Path, Content]:
    """A board's capture, and unless the options name settings, a profile beside it."""
    files: dict[Path, Content] = {}
    if options.board is not None and options.chirp is None:
        profile = example_profile(read_board(options.board), is_street, options.doppler_offsets)
        files[out.with_suffix(".cfg")] = lambda: [profile.encode()]
        options = replace(options, chirp=read_profile(profile), doppler_offsets=None)
    sources = gather(options)
    if sources.flags.board is None:
        raise InputError(f"Give {option('board')} to simulate a capture.")
    radar = merge(replace(sources, picked=()))
    return files | {out: lambda: example_frames(radar, frames, seed, is_street, speed_m_per_s)}


def example_profile(
    board: Board, is_street: bool = False, offsets: Sequence[float] | None = None
) -> str:
    """A profile for TI's demo, in which the board's transmitters take turns or have offsets."""
    count, start = len(board.transmitters), round(board.design_hz / 1e9) - 1
    if len(board.receivers) != 4 or count > 4:
        raise InputError(
            f"simulate has no example settings for the {board.title}. Give {option('chirp')} with "
            "its settings file."
        )
    # Real samples reach half as far, so a street takes twice as many, twice as fast.
    times = 2 if is_street and board.real else 1
    slope, loops = (21, 64) if is_street else (50, 32)
    chirps, sending = count, [f"chirpCfg {n} {n} 0 0 0 0 0 {1 << n}" for n in range(count)]
    if offsets is not None:
        chirps, sending = _doppler_division(offsets, count)
    lines = [
        f"channelCfg 15 {2**count - 1} 0",
        f"adcCfg 2 {int(not board.real)}",
        f"adcbufCfg -1 {int(board.real)} 1 1 1",
        f"profileCfg 0 {start} 20 6 40 0 0 {slope} 1 {128 * times} {4000 * times} 0 0 30",
        *sending,
        f"frameCfg 0 {chirps - 1} {loops} 0 {1000 * _FRAME_PERIOD_S:g} 1 0",
    ]
    return "\n".join(lines) + "\n"


def _doppler_division(offsets: Sequence[float], count: int) -> tuple[int, list[str]]:
    """The chirps of a loop and the lines of a profile, for so many transmitters."""
    bands = count + EMPTY_BANDS.get(count, 0)
    usual = np.arange(count) / bands
    if len(offsets) != count or not np.allclose(np.sort(offsets), usual, atol=1e-3):
        raise InputError(
            f"{option('doppler_offsets')}: TI's profiles for {count} transmitters have only "
            f"{offsets_as_text(usual.tolist())}, in any order. For other offsets, give "
            f"{option('chirp')} with a TOML file."
        )
    ranking = " ".join(map(str, np.argsort(offsets)))
    return bands, [f"chirpCfg 0 {bands - 1} 0 0 0 0 0 {2**count - 1}", f"{DDM_ORDER} {ranking}"]


def example_frames(
    radar: Radar,
    frames: int,
    seed: int,
    is_street: bool = False,
    speed_m_per_s: float | None = None,
) -> Iterator[bytes]:
    """Each frame's bytes, from the paths between the antennas and five points, or a street.

    With a speed, the radar drives along that street at it, and the street has no end.
    """
    chirp, capture, rng = radar.chirp, radar.capture, np.random.default_rng(seed)
    if chirp is None or capture is None or radar.antennas is None:
        raise InputError(
            f"{option('chirp')}: the settings must describe both a chirp and a capture, but they "
            "have only one of them."
        )
    if capture.chips > 1 or capture.swizzled or capture.phase_codes:
        raise InputError(
            "simulate cannot write this capture format. It supports one chip with TDM or "
            "Doppler division, without phase codes and without swizzled words."
        )
    fault = fault_of(capture)
    if fault:
        raise InputError(f"{option('chirp')}: expected {fault}")
    if radar.settings and radar.settings.unreadable:
        raise InputError(f"simulate cannot write a capture with {radar.settings.unreadable}.")
    count, wavelength = capture.transmitters, SPEED_OF_LIGHT / chirp.carrier_hz
    places = _PLACES * chirp.range_m(0.5 if capture.real else 1, 1) * 0.8
    velocities = _VELOCITIES * wavelength / 4 / chirp.loop_s(count)
    scene = None
    if speed_m_per_s is not None:
        scene = drive(rng, radar, speed_m_per_s)
    elif is_street:
        scene = street(rng, radar, is_driving=True)
    # Other subframes hold only noise.
    before, after = (
        np.rint(rng.normal(0, _NOISE, n * words_a_chirp(capture) // capture.samples)).astype("<i2")
        for n in capture.skipped_samples
    )
    for frame in range(frames):
        seconds = frame % _FRAMES_A_SCENE * _FRAME_PERIOD_S
        if scene is not None and scene.is_endless:
            seconds = chirp.time_s(frame) or frame * _FRAME_PERIOD_S
        if scene is not None:
            signal = scene.after(seconds).echoes(radar) * (2**0.5 * _NOISE / _LEVEL)
        else:
            signal = echoes_of(radar, places + seconds * velocities, velocities)
        parts = np.stack([signal.real] if capture.real else [signal.real, signal.imag], -1)
        (words,) = encoded(rng.normal(_LEVEL * parts, _NOISE), capture)
        if frame % capture.frames_in_a_row == 0:
            yield before.tobytes()
        yield words
        if (frame + 1) % capture.frames_in_a_row == 0:
            yield after.tobytes()
