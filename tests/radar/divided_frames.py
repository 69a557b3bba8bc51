"""Frames of an AWR2944EVM whose four transmitters send at once, made from path delays."""

import numpy as np

from keras_cadmm.radar import Chirp, Recording
from tests import hardware as hw
from tests.radar.short_recording import rows_of

EVM = hw.HARDWARE["awr2944evm"]
SWEEP = hw.Sweep([[1, 2, 3, 4]], 77e9, 30e12, 4e6, 128, 96, 60e-6)
CHIRP = Chirp(77e9 + 30e12 * 16e-6, 30e12, 4e6, 60e-6)
# By transmitter, as "ddmPhaseShiftAntOrder 0 2 3 1" gives them: it lists them by rising step.
STEPS = (0, 3 / 6, 1 / 6, 2 / 6)


def scene(range_bins, doppler_bins, azimuth_deg, elevation_deg=0, sweep=SWEEP):
    """The points in metres and their speeds."""
    azimuth, elevation = np.radians(np.broadcast_arrays(azimuth_deg, elevation_deg))
    flat = np.cos(elevation)
    directions = np.transpose([flat * np.sin(azimuth), flat * np.cos(azimuth), np.sin(elevation)])
    ranges = np.multiply(range_bins, sweep.bins[0])
    return directions * ranges[:, None], np.multiply(doppler_bins, sweep.bins[1])


# One stands still, and the others are too fast for one band, in either direction.
SCENE = scene([14.2, 25.3, 41.6], [0, -37.4, 29.2], [10, -30, 41], [4, 0, -6])


def frame_of(targets=SCENE, steps=STEPS, sweep=SWEEP, hardware=EVM, **keywords):
    return hw.record(hardware, sweep, *targets, steps=steps, **{"level": 30, **keywords})


def recording(frames, steps=STEPS, **keywords):
    keywords = {"board": "awr2944evm", "chirp": CHIRP, "doppler_offsets": steps, **keywords}
    return Recording(frames, **keywords)


def rows(frames, steps=STEPS, **keywords):
    return rows_of(recording(frames, steps).points(**keywords))


def with_errors(rng, gain_db=0.5, phase_deg=7):
    """The board with an error for each antenna, and the gains of its channels."""
    errors = 10 ** (rng.normal(0, gain_db, 8) / 20) * np.exp(
        1j * np.radians(phase_deg)
    ) ** rng.normal(size=8)
    gains = np.outer(errors[:4], errors[4:]).ravel()
    return hw.Hardware(EVM.x, EVM.z, EVM.design_hz, gains), gains


def profile(*more, order="0 2 3 1"):
    """As TI's demo for Doppler division has it: real samples, and loops of six alike chirps."""
    text = hw.profile(SWEEP, f"ddmPhaseShiftAntOrder {order}", *more, real=True)
    text = text.replace("channelCfg 15 7 0", "channelCfg 15 15 0 0 0")
    text = text.replace("chirpCfg 0 0", "chirpCfg 0 5")
    return text.replace("frameCfg 0 0 96 0 50", "frameCfg 0 5 16 0 128 50")
