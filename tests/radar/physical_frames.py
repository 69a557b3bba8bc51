"""Frames that are computed from the delay of each echo."""

import numpy as np

from tests.support import noise

LIGHT, CARRIER, SLOPE, RATE, PERIOD = 299_792_458, 77e9, 30e12, 5e6, 50e-6
CHIRP = f"""[chirp]
carrier_hz = {CARRIER}
slope_hz_per_s = {SLOPE}
sample_rate_hz = {RATE}
chirp_period_s = {PERIOD}
"""
# Range (m), speed (m/s), angle (degrees) and amplitude. The last two share a cell.
TARGETS = [
    (5.08, 0, 10, 300),
    (10.15, -7.3, 41, 200),
    (17.96, 4.87, -25, 300),
    (17.96, 4.87, -5, 200),
]


def physical_frame(seed=0):
    """`[chirp, tx, rx, sample]` from each echo's round trip, apart from the package's simulator."""
    chirp, tx, rx, sample = np.ogrid[:32, :2, :4, :64]
    frame = 20 * noise(np.random.default_rng(seed), 32, 2, 4, 64)
    for range_m, speed, angle, amplitude in TARGETS:
        delay = 2 * (range_m + speed * (2 * chirp + tx) * PERIOD) / LIGHT
        turns = CARRIER * delay + SLOPE * delay * sample / RATE
        frame += amplitude * np.exp(
            2j * np.pi * (turns + (4 * tx + rx) * np.sin(np.radians(angle)) / 2)
        )
    return np.round(frame)
