"""Building and running the program that comes with exported C sources."""

import io

import numpy as np

from tests.support import agreement, run


def check_program(folder, compiler, launcher, estimator, y, **options):
    run("sh", "-c", f"{compiler} -O2 -Wall -Wextra -Werror *.c -lm", cwd=folder)
    text = "\n".join(" ".join(map(str, row)) for row in y.astype(np.complex64).view(np.float32))
    output = run(*launcher, folder / "a.out", input=text).stdout
    table = np.loadtxt(io.StringIO(output), delimiter=",", skiprows=1)
    expected = estimator.estimate(y, **options)
    angles, amplitudes = np.full((2, *expected.angle_deg.shape), np.nan, complex)
    for index in range(len(y)):
        _, angle, size, phase, *_ = table[table[:, 0] == index].T
        angles[index, : len(angle)] = angle
        amplitudes[index, : len(angle)] = size * np.exp(1j * np.radians(phase))
    assert agreement(angles, expected.angle_deg) >= 0.99
    assert agreement(amplitudes, expected.amplitude) >= 0.99
