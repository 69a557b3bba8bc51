"""The channel coefficients in a .cfg file of TI's demos."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.makers import CannotFollow
from keras_cadmm.description.makers.ti_commands import COEFFICIENTS, DDM_COEFFICIENTS, Commands
from keras_cadmm.inference.model import are_gains

_USUAL_RANKING = [1, 3, 4, 2]  # of the AWR2944's evaluation board, for a line without its profile


class AntennaNumbers(NamedTuple):
    """The transmitters in the order of sending, and the receivers. Both count from 1."""

    transmitters: Sequence[int]
    receivers: Sequence[int]


class Coefficients(NamedTuple):
    """The demos multiply by `factors`. They are listed by antenna, whatever the order of sending.

    Attributes:
        line: The command that gave the factors.
        count_of_numbers: After the bias.
    """

    bias_m: float
    factors: np.ndarray
    line: str
    count_of_numbers: int

    @property
    def is_placeholder(self) -> bool:
        """All are equal, as in TI's sample profiles. That does not even say what is inverted."""
        return bool((self.factors == self.factors[0]).all())

    def gains(self, antennas: AntennaNumbers | None) -> np.ndarray:
        """One for each channel, to divide the data by. Without `antennas`, all as they stand."""
        places = np.arange(len(self.factors))
        if antennas is not None:
            order, receivers = (np.array(numbers, int) - 1 for numbers in antennas)
            places = (order[:, None] * (3 if len(places) == 6 else 4) + receivers).ravel()
        is_covered = places.size and places.max() < len(self.factors)
        if not is_covered or not are_gains(self.factors[places]).all():
            raise CannotFollow(f"a {self.line} without a value other than 0 for each channel")
        return 1 / self.factors[places]


def read_coefficients(commands: Commands) -> Coefficients | None:
    """Measured coefficients already hold the signs of antPhaseRot, which counts only alone."""
    if DDM_COEFFICIENTS in commands and (commands.ranking() or "chirpCfg" not in commands):
        return _of_doppler_division(commands)
    found = None
    if COEFFICIENTS in commands:
        bias_m, *numbers = commands.last(COEFFICIENTS, 3)
        factors = np.array(numbers[: len(numbers) // 2 * 2], float).view(complex)
        found = Coefficients(bias_m, factors, COEFFICIENTS, len(numbers))
    if "antPhaseRot" in commands and (found is None or found.is_placeholder):
        signs = np.array(commands.last("antPhaseRot", 2), complex)
        return Coefficients(found.bias_m if found else 0.0, signs, "antPhaseRot", 2 * len(signs))
    return found


def _of_doppler_division(commands: Commands) -> Coefficients:
    """That demo lists the transmitters by rising phase step, and each imaginary part first."""
    ranking = commands.ranking() or _USUAL_RANKING
    numbers = commands.last(DDM_COEFFICIENTS, 8 * len(ranking))[: 8 * len(ranking)]
    imaginary, real = np.reshape(numbers, (len(ranking), 4, 2)).transpose(2, 0, 1)
    factors = np.zeros((4, 4), complex)
    factors[np.subtract(ranking, 1)] = real + 1j * imaginary
    return Coefficients(0.0, factors[: max(ranking)].ravel(), DDM_COEFFICIENTS, len(numbers))
