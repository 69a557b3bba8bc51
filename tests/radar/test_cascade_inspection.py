"""The inspection of a cascade board, whose 192 channels may have any phase."""

import logging

import numpy as np
import pytest

from keras_cadmm.radar import Chirp, Recording
from tests.hardware import HARDWARE, Sweep, record
from tests.support import noise

SWEEP = Sweep([*range(1, 13)], 77e9, 40e12, 4e6, 128, 1, 45e-6)
CHIRP = Chirp(
    carrier_hz=SWEEP.first_hz + SWEEP.slope * SWEEP.samples / SWEEP.rate / 2,
    slope_hz_per_s=SWEEP.slope,
    sample_rate_hz=SWEEP.rate,
    chirp_period_s=SWEEP.period_s,
)
# The range in metres, the azimuth in degrees, and the amplitude.
THREE_POLES = [(5, -25, 300), (8, 10, 300), (11, 35, 300)]


def gains_of_antennas(rng, most_deg):
    """`[12, 16]`. Each antenna has a phase of up to so many degrees, and each channel 1 dB."""
    phase_deg = rng.uniform(-most_deg, most_deg, (12, 1)) + rng.uniform(-most_deg, most_deg, 16)
    return 10 ** (rng.normal(0, 1, (12, 16)) / 20) * np.exp(1j * np.radians(phase_deg))


def one_loop(rng, reflectors, gains):
    """A frame with one chirp of each transmitter."""
    chirps = 20 * noise(rng, 12, 16, SWEEP.samples)
    for range_m, angle_deg, amplitude in reflectors:
        place = range_m * np.array(
            [np.sin(np.radians(angle_deg)), np.cos(np.radians(angle_deg)), 0]
        )
        chirps += gains[..., None] * record(HARDWARE["cascade"], SWEEP, [place], [0], amplitude, 0)
    return chirps.reshape(1, 192, SWEEP.samples)


def recording_of(frame, **keywords):
    return Recording(frame, board="cascade", chirp=CHIRP, tx_order=SWEEP.chirps, **keywords)


def warnings_of(caplog, recording):
    caplog.clear()
    list(recording.points())
    return [entry.getMessage() for entry in caplog.records if entry.levelno >= logging.WARNING]


@pytest.mark.parametrize("seed", range(3))
def test_one_chirp_calibrates_on_the_reflector_amid_clutter(seed):
    """The reflector is 7 dB above another one, which stands in the clear at 9 degrees."""
    rng = np.random.default_rng(seed)
    gains = gains_of_antennas(rng, 180)
    walls = np.concatenate([rng.uniform(3.5, 4.6, 15), rng.uniform(5.4, 6.5, 15)])
    clutter = [(range_m, rng.uniform(-50, 50), 250) for range_m in walls]
    room = one_loop(rng, [(5, 0, 1000), (12, 9, 450), *clutter], gains)
    calibration = recording_of(room).calibrate(0)

    points = next(recording_of(one_loop(rng, THREE_POLES, gains), calibration=calibration).points())
    assert points.columns["angle_deg"] == pytest.approx([-25, 10, 35], abs=0.2)


def test_inverted_chips_get_a_short_warning_and_no_list_of_signs(caplog):
    rng = np.random.default_rng(0)
    gains = gains_of_antennas(rng, 8) * np.repeat([1, -1, 1, -1], 4)
    (warning,) = warnings_of(caplog, recording_of(one_loop(rng, THREE_POLES, gains)))
    assert "calibrate the board on a reflector" in warning and len(warning) < 250


@pytest.mark.parametrize("poles", [1, 3])
@pytest.mark.parametrize("differences_deg", [30, 180])
def test_the_gains_of_another_cascade_board_get_a_warning(caplog, differences_deg, poles):
    rng = np.random.default_rng(poles)
    own = gains_of_antennas(rng, 180)
    other = own * gains_of_antennas(rng, differences_deg)
    frame = one_loop(rng, THREE_POLES[:poles], own)
    assert not warnings_of(caplog, recording_of(frame, calibration=own.ravel()))
    (warning,) = warnings_of(caplog, recording_of(frame, calibration=other.ravel()))
    assert "those of another board" in warning
