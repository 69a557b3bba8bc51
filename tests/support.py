"""What many tests share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm import LinearArray

ROOT = Path(__file__).parent.parent
SLA30, ULA30 = LinearArray.named("sla30"), LinearArray.named("ula30")
COMMAND = [sys.executable, "-m", "keras_cadmm"]


def shared(name):
    """A file of reference outputs or recordings, which are not part of the project."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the external data file {name} is not beside this checkout")
    return path


def noise(rng, *shape):
    """Complex noise of variance 1."""
    return rng.standard_normal((*shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)


def plane_waves(array, angle_deg, amplitude):
    """The signal model, written out apart from the package's own."""
    wavelengths = np.array(array.positions) * array.spacing
    phase = 2j * np.pi * np.sin(np.radians(angle_deg))[..., None] * wavelengths
    return (np.asarray(amplitude)[..., None] * np.exp(phase)).sum(-2)


def dictionary(array, size):
    return np.exp(2j * np.pi * np.outer(array.positions, np.arange(size) / size - 0.5))


def soft(z, threshold):
    return np.exp(1j * np.angle(z)) * np.maximum(np.abs(z) - threshold, 0)


def assert_close(actual, expected, share):
    """Equal to within a share of the largest expected value."""
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(actual, expected, rtol=0, atol=share * np.abs(expected).max())


def agreement(a, b):
    """The share of snapshots in which two results have the same targets."""
    return np.isclose(a, b, rtol=0, atol=0.02, equal_nan=True).all(-1).mean()


def run(*arguments, env=None, check=True, **options):
    """Run a process, and show its output if it fails."""
    environment = os.environ | {name: str(value) for name, value in (env or {}).items()}
    result = subprocess.run(
        [str(argument) for argument in arguments],
        capture_output=True,
        text=True,
        env=environment,
        timeout=600,
        **options,
    )
    assert not check or result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result


def python(code, *arguments, **options):
    return run(sys.executable, "-c", code, *arguments, **options)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_but(values, *usual):
    """These cases of a test, of which only the `usual` ones run by default."""
    return [value if value in usual else slow(value) for value in values]
