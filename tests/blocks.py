"""Blocks of snapshots on any array, simulated apart from the package's own conventions."""

import numpy as np

from tests.support import noise

RING = 0.42 * np.array([[np.sin(a), np.cos(a)] for a in np.radians([0, 72, 144, 216, 288])])
ULA8 = np.arange(8) / 2
UNEVEN = np.array([0, 0.38, 1.02, 1.71, 2.2, 2.93, 3.37, 4.2, 4.81, 5.5])
IN_SPACE = np.random.default_rng(3).uniform(-0.7, 0.7, (10, 3))


def direction(angle_deg, elevation_deg=0):
    a, e = np.broadcast_arrays(np.radians(angle_deg), np.radians(elevation_deg))
    return np.stack([np.sin(a) * np.cos(e), np.cos(a) * np.cos(e), np.sin(e)], -1)


def waves(positions, angle_deg, elevation_deg=0):
    """`[..., M]`, from the paths to a source far away: a shorter path is a leading phase."""
    places = np.zeros((len(positions), 3))
    places[:, : np.size(positions[0])] = np.reshape(positions, (len(positions), -1))
    source = 1e7 * direction(angle_deg, elevation_deg)[..., None, :]
    return np.exp(-2j * np.pi * (np.linalg.norm(source - places, axis=-1) - 1e7))


def coupled(angle_deg, channels=12):
    """Each channel has a pattern of its own, and hears its neighbours."""
    rng, angle = np.random.default_rng(1), np.radians(angle_deg)[..., None]
    own = waves(np.arange(channels) / 2, angle_deg) * noise(rng, channels).clip(0.6) * 1.2
    own = own * (1 + 0.2 * np.cos(3 * angle + 6 * rng.random(channels)) * noise(rng, channels))
    return own @ (np.eye(channels) + 0.25j * (np.eye(channels, k=1) + np.eye(channels, k=-1)))


def table_of(response, angle_deg, snr_db=30, seed=0):
    """With noise, and any gain and phase at each angle."""
    rng, rows = np.random.default_rng(seed), response(angle_deg)
    rows = rows / np.sqrt(np.mean(np.abs(rows) ** 2)) + 10 ** (-snr_db / 20) * noise(
        rng, *rows.shape
    )
    return rows * 10 ** rng.uniform(-1, 1, (len(rows), 1)) * np.exp(7j * rng.random((len(rows), 1)))


def snapshots(rng, responses, times, snr_db, coherent=False):
    """`[B, T, M]` of sources `[B, K, M]` of amplitude 1 with random phases."""
    blocks, sources, _ = responses.shape
    phases = rng.random((blocks, times, 1 if coherent else sources)) + rng.random(
        (blocks, 1, sources)
    )
    y = np.exp(2j * np.pi * phases) @ responses
    return y + 10 ** (-snr_db / 20) * noise(rng, *y.shape)


def covariance(y):
    return np.einsum("...tm,...tn->...mn", y, y.conj()) / y.shape[-2]


def wishart(rng, blocks, size, times):
    """The covariances of white noise, without drawing each snapshot."""
    if times <= size:
        return covariance(noise(rng, blocks, times, size))
    diagonal = np.sqrt(rng.chisquare(2 * (times - np.arange(size)), (blocks, 1, size)) / 2)
    root = np.tril(noise(rng, blocks, size, size), -1) + diagonal * np.eye(size)
    return root @ root.conj().swapaxes(1, 2) / times


def gaussian(rng, responses, times, noise_levels=1):
    """Covariances of Gaussian sources `[B, K, M]` in noise of variance 1, or of these levels."""
    blocks, sources, size = responses.shape
    own = np.broadcast_to(np.eye(size) * noise_levels, (blocks, size, size))
    mixing = np.concatenate([responses.swapaxes(1, 2), own], -1)
    return mixing @ wishart(rng, blocks, sources + size, times) @ mixing.conj().swapaxes(1, 2)


def errors_deg(found, angle_deg, elevation_deg=0):
    """From each true direction `[..., K]` to the nearest one that was found."""
    theirs = direction(
        found.angle_deg.astype(float), getattr(found, "elevation_deg", 0.0) + np.zeros(())
    )
    chords = np.linalg.norm(
        theirs[..., None, :, :] - direction(angle_deg, elevation_deg)[..., None, :], axis=-1
    )
    return np.degrees(2 * np.arcsin(np.nan_to_num(chords, nan=2).min(-1).clip(max=2) / 2))


def exact(found, angle_deg, within, elevation_deg=0):
    is_near = errors_deg(found, angle_deg, elevation_deg) < within
    return np.mean((found.count == np.shape(angle_deg)[-1]) & is_near.all(-1))


def board_gains(rng, blocks, size, gain_db=0.7, phase_deg=15):
    levels, phases = rng.standard_normal((2, blocks, 1, size))
    return 10 ** (gain_db * levels / 20) * np.exp(1j * np.radians(phase_deg) * phases)
