"""Which transmitter and receiver each channel of a frame belongs to, and when it is sampled."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keras_cadmm.errors import InputError, check_integer


@dataclass(frozen=True, eq=False, kw_only=True)
class FrameChannels:
    """The channels of a frame, which come transmitter by transmitter. They count from 0.

    Attributes:
        width: The number of channels in the frame.
        used: The M channels that make the map and the snapshots, in the order of the array.
        watched: Faulty channels. They are transformed too, to see whether they work again.
        transmitters: The number of turns in one loop of chirps.
        turn_starts: When each turn starts, as a share of the loop. By default they are even.
        phase_codes: For each turn, the sign of each transmitter, if they send together.
        lines: With Doppler division, the number of transmitters. The channels are then the virtual
            ones, and the frame has only those of the receivers.
    """

    width: int
    used: Sequence[int]
    watched: Sequence[int] = ()
    transmitters: int = 1
    turn_starts: np.ndarray | None = None
    phase_codes: Sequence[Sequence[int]] | None = None
    lines: int = 1

    @functools.cached_property
    def needed(self) -> list[int]:
        """The used channels. Phase codes mix the channels, so then all the others follow."""
        if self.phase_codes is None:
            return list(self.used)
        return [*self.used, *sorted(set(range(self.width)) - set(self.used))]

    @functools.cached_property
    def transformed(self) -> list[int]:
        """The channels of the range-Doppler cube: the needed ones, and then the watched ones."""
        return self.needed + [channel for channel in self.watched if channel not in self.needed]

    @functools.cached_property
    def recorded(self) -> tuple[list[int], int]:
        """The frame's own channels to transform, and how many of the first ones are in use."""
        if self.lines == 1:
            return self.transformed, len(self.used)
        in_use = sorted({channel % self.receivers for channel in self.used})
        return [*in_use, *sorted(set(range(self.receivers)) - set(in_use))], len(in_use)

    @functools.cached_property
    def repaired(self) -> list[int]:
        """The frame's own channels that reach the snapshots, and so are worth a repair."""
        channels, in_use = self.recorded
        return self.needed if self.lines == 1 else channels[:in_use]

    @property
    def receivers(self) -> int:
        """The number of channels of one transmitter."""
        return self.width // (self.transmitters * self.lines)

    @functools.cached_property
    def of_receiver(self) -> np.ndarray:
        """`[M, receivers in use]`: 1 for the receiver that each used channel belongs to, else 0."""
        receiver = np.array(self.used) % self.receivers
        return (receiver[:, None] == np.unique(receiver)).astype(float)

    @functools.cached_property
    def turn(self) -> np.ndarray:
        """`[M]`: when each used channel is sampled, as a share of the loop."""
        return turns(self.used, self.width, self.transmitters, self.turn_starts)

    @functools.cached_property
    def turn_spread(self) -> float:
        """The standard deviation of those times."""
        return float(np.std(self.turn))

    @functools.cached_property
    def snapshot_turn(self) -> np.ndarray:
        """The same times after `snapshots`. Decoding phase codes brings all to one time."""
        return self.turn if self.phase_codes is None else 0 * self.turn

    @functools.cached_property
    def noise_gain(self) -> float:
        """The factor by which `snapshots` changes the power of the noise."""
        if self.phase_codes is None:
            return 1.0
        return float(np.square(np.linalg.inv(np.array(self.phase_codes))).sum(-1).mean())

    def mean_by_recorded(self, values: np.ndarray) -> np.ndarray:
        """For each of the `recorded` channels, the mean of these values `[M]` of its used ones."""
        is_its = np.equal.outer(self.recorded[0], np.mod(self.used, self.width // self.lines))
        return is_its @ values / np.maximum(is_its.sum(1), 1)

    def snapshots(self, values: np.ndarray, doppler: np.ndarray) -> np.ndarray:
        """`[C, M]`, from cells `[C, transformed]` of the cube and their `Echoes.doppler`."""
        if self.phase_codes is None:
            return np.ascontiguousarray(values[:, : len(self.used)])
        return self.by_number(values, doppler)[:, self.used]

    def by_number(self, values: np.ndarray, doppler: np.ndarray) -> np.ndarray:
        """The same cells as `[C, width]`, with 0 in a channel that is not transformed."""
        cells = np.zeros((len(values), self.width), values.dtype)
        cells[:, self.transformed] = values
        if self.phase_codes is None:
            return cells
        # A target moves between the chirps of a loop, which must be undone before they are added.
        turn = turns(range(self.width), self.width, self.transmitters, self.turn_starts)
        aligned = cells * np.exp(-2j * np.pi * np.outer(doppler, turn))
        by_turn = aligned.reshape(len(cells), self.transmitters, self.receivers)
        return (np.linalg.inv(np.array(self.phase_codes, float)) @ by_turn).reshape(cells.shape)


def turns(
    channels: Sequence[int], width: int, transmitters: int, starts: np.ndarray | None = None
) -> np.ndarray:
    """When each of these channels is sampled, as a share of the loop through the transmitters.

    `starts` are the transmitters' own shares, if they are not evenly spaced.
    """
    if width % check_integer("transmitters", transmitters, 1):
        raise InputError(
            f"transmitters: expected a number that divides {width} channels, got {transmitters}"
        )
    sender = np.array(channels) // (width // transmitters)
    return sender / transmitters if starts is None else starts[sender]
