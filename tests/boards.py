"""Real boards and their frames, simulated apart from the package's own conventions."""

import numpy as np

from tests.support import noise

# Degrees apart, from and to, and the second target's level in dB.
PAIRS = [(20, 45, 0), (20, 45, -6), (20, 45, -10), (8, 12, 0), (8, 12, -6)]
FLOORS = np.array([0.97, 0.95, 0.55, 0.75, 0.50])
CALIBRATED_FLOORS = np.array([0.98, 0.98, 0.95, 0.92, 0.85])


class Board:
    """A uniform array with fixed errors, and `drift` more that changes smoothly with the angle."""

    def __init__(self, seed, channels=8, gain_db=0.7, phase_deg=15, drift=0.01):
        self.rng = rng = np.random.default_rng(seed)
        self.gains = 10 ** (rng.normal(0, gain_db, channels) / 20) * np.exp(
            1j * np.radians(rng.normal(0, phase_deg, channels))
        )
        self.ripples = noise(rng, 5, channels) * np.sqrt(drift / 5)

    def echo(self, angle_deg):
        sine = np.sin(np.radians(angle_deg))[..., None]
        pattern = 1 + np.exp(2.4j * sine * np.arange(-2, 3)) @ self.ripples
        return self.gains * pattern * np.exp(1j * np.pi * sine * np.arange(len(self.gains)))

    def snapshots(self, angle_deg, level_db=0, snr_db=30):
        """Of targets `[B, K]` with random phases. The SNR is that of a target at 0 dB."""
        phases = np.exp(2j * np.pi * self.rng.random(np.shape(angle_deg)))
        y = (self.echo(angle_deg) * (phases * 10 ** (np.array(level_db) / 20))[..., None]).sum(-2)
        return y + 10 ** (-snr_db / 20) * noise(self.rng, *y.shape)

    def lone(self, count, snr_db=30):
        angle_deg = self.rng.uniform(-45, 45, (count, 1))
        return self.snapshots(angle_deg, snr_db=snr_db), angle_deg

    def pairs(self, count, nearest, farthest, level_db):
        apart = self.rng.uniform(nearest, farthest, count) * self.rng.choice([-1, 1], count)
        angle_deg = self.rng.uniform(-20, 20, (count, 1)) + np.outer(apart, [-0.5, 0.5])
        return self.snapshots(angle_deg, [0, level_db]), angle_deg


def beam_peak(y):
    """The angle at which a plain beamformer sees a lone echo, and the share that it leaves."""
    beam = np.abs(np.fft.fft(y, 2048)) ** 2
    left = 1 - beam.max(-1) / y.shape[-1] / np.sum(np.abs(y) ** 2, -1)
    return np.degrees(np.arcsin(2 * np.fft.fftfreq(2048)[beam.argmax(-1)])), left


def all_found(angle_deg, truth, within=3):
    """Each true target has an estimate of its own that near."""
    distance = np.nan_to_num(np.abs(angle_deg[:, None, :] - truth[:, :, None]), nan=np.inf)
    nearest = np.sort(distance.argmin(-1))
    return (distance.min(-1) <= within).all(-1) & (np.diff(nearest) > 0).all(-1)


def frame_of(y, doppler_bin, transmitters=2, chirps=64, snr_db=60, delay_bins=0):
    """Snapshot i in range bin 8 + 6 i. The SNR is a unit target's, in its cell."""
    count, channels = y.shape
    samples = 1 << (6 * count + 16).bit_length()
    turn = np.arange(channels) // (channels // transmitters)
    sent = (np.arange(chirps)[:, None] * transmitters + turn) / (chirps * transmitters)
    slow = y[:, None] * np.exp(2j * np.pi * np.reshape(doppler_bin, (-1, 1, 1)) * sent)
    beat = 8.2 + 6 * np.arange(count)[:, None, None] + np.reshape(delay_bins, (-1, 1))
    fast = np.exp(2j * np.pi * beat * np.arange(samples) / samples) * np.ones((channels, 1))
    frame = (slow.transpose(2, 1, 0) @ fast.swapaxes(0, 1)).swapaxes(0, 1)
    # Each Hann window raises the noise by 1.5.
    variance = chirps * samples / 2.25 * 10 ** (-snr_db / 10)
    seed = np.frombuffer(y.astype(complex).tobytes()[:16], np.uint32)  # other noise for other data
    frame += np.sqrt(variance) * noise(np.random.default_rng(seed), *frame.shape)
    return frame.astype(np.complex64)


def by_cell(rows, count, column="angle_deg"):
    """A column of `points` for the cells of `frame_of`, as `[count, 4]` with NaN."""
    table = np.full((count, 4), np.nan)
    for cell in range(count):
        own = [row[column] for row in rows if abs(row["range_bin"] - 8 - 6 * cell) <= 1][:4]
        table[cell, : len(own)] = own
    return table
