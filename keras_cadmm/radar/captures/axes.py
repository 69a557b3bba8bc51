"""Which axis of a cube is which: as the user names them, as the settings leave them, or assumed."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from keras_cadmm.description.chirp import Capture
from keras_cadmm.description.ranking import Sources
from keras_cadmm.errors import InputError, option
from keras_cadmm.geometry.limits import MAX_CHANNELS

_ORDER = ("frame", "chirp", "tx", "rx", "sample")
_MOST_ANTENNAS = 64  # that send; a longer axis is another one
_FEWEST_SAMPLES = 16  # in a chirp

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class CubeAxes:
    """A cube's axes by name. Along the chirps, `turns` transmitters follow each other."""

    lengths: dict[str, int]
    turns: int = 1

    @property
    def transmitters(self) -> int | None:
        return self.turns if self.turns > 1 else self.lengths.get("tx")

    @property
    def channels(self) -> int:
        return self.lengths["rx"] * self.lengths.get("tx", self.turns)

    def arrange(self, cube: np.ndarray) -> np.ndarray:
        """A view `[frames, chirps, transmitters, receivers, samples]`."""
        absent = [name for name in _ORDER if name not in self.lengths]
        names = [*absent, *self.lengths]
        cube = cube[(np.newaxis,) * len(absent)]
        cube = cube.transpose([names.index(name) for name in _ORDER])
        return cube.reshape(len(cube), -1, self.lengths.get("tx", self.turns), *cube.shape[3:])

    @property
    def names(self) -> str:
        """The order as the option takes it."""
        names = ",".join(self.lengths)
        return names if self.transmitters else names.replace("rx", "channel")

    def __str__(self) -> str:
        if self.turns == 1:
            return self.names
        return f"{self.names}, with {self.turns} transmitters in turn along the chirps"


def axis_names(axes: str) -> tuple[str, ...]:
    """The names in an option such as "chirps, channels, samples", in their short forms."""
    names = [name.strip().lower().removesuffix("s") for name in axes.split(",")]
    aliases = {"channel": "rx", "receiver": "rx", "transmitter": "tx"}
    names = [aliases.get(name, name) for name in names]
    if len(set(names)) < len(names) or not {"chirp", "rx", "sample"} <= set(names) <= set(_ORDER):
        raise InputError(
            f"{option('axes')}: expected chirp, sample, and channel or tx and rx, each once, with "
            f"frame if there is one, got {axes!r}"
        )
    return tuple(names)


def find_axes(
    name: str,
    shape: tuple[int, ...],
    names: tuple[str, ...] | None,
    sources: Sources,
    is_frame: bool,
) -> CubeAxes:
    """The axes of a cube of this shape.

    A notice names them, unless the user did, or the settings confirm the usual order.

    `is_frame` says that the cube is more likely one frame than several.
    """
    usual = names or ("frame", "chirp", "rx", "sample")[-len(shape) :]
    if is_frame and not names and len(shape) == 4:
        usual = _ORDER[1:]
    settings = sources.first("settings")
    if settings and settings.axes and not names:
        usual = settings.axes[-len(shape) :]
    capture = sources.first("capture")
    asked = sources.flags.transmitters
    stated = [asked] if asked and asked > 1 else []  # 1 is about the timing, not the channels
    stated += [radar.transmitters for radar in sources.stored.values() if radar.transmitters]
    turns = next((n for n in stated if n > 1), sources.mimo_transmitters)
    if sources.lines > 1:  # the transmitters send at once
        stated, turns = [1], 1
    orders = [usual]
    if capture and not names:
        orders += [order for order in _orders_of(len(shape)) if order != usual]
    layouts = [CubeAxes(dict(zip(order, shape, strict=True))) for order in orders]
    layouts += [
        CubeAxes(layout.lengths, turns)
        for layout in layouts
        if turns > 1 and "tx" not in layout.lengths and layout.lengths["chirp"] % turns == 0
    ]
    if capture:
        layouts = [one for one in layouts if _fits(one, capture, stated)]
    if capture and not layouts:
        raise InputError(
            f"{name}: expected the settings' {capture.chirps} chirps of {capture.transmitters} x "
            f"{capture.receivers} channels and {capture.samples} samples, got shape {shape}"
            + (f" as {','.join(names)}" if names else "")
        )
    layouts = [layout for layout in layouts if sources.fits_frames(layout.channels)] or layouts
    layout = next((layout for layout in layouts if tuple(layout.lengths) == usual), layouts[0])
    # Orders that differ only in what they call an axis of length 1 are one.
    layouts = list(
        {tuple(n for n, size in one.lengths.items() if size > 1): one for one in layouts}.values()
    )
    is_usual = tuple(layout.lengths) == usual
    if not is_usual and len(layouts) > 1:
        raise InputError(
            f"{name}: expected one order of the axes {shape} to fit the settings, got "
            f"{' and '.join(map(str, layouts))}. Pick one with {option('axes')}."
        )
    if layout.turns > 1 or not (names or (capture and is_usual and len(layouts) == 1)):
        logger.info(
            "Reading the axes %s as %s. %s sets another order.", shape, layout, option("axes")
        )
    return layout


def plausible_orders(shape: tuple[int, ...]) -> Iterator[str]:
    """Each order of the axes that a radar's cube of this shape may have."""
    for order in _orders_of(len(shape)):
        lengths = dict(zip(order, shape, strict=True))
        has_antennas = 1 < lengths.get("tx", 2) <= _MOST_ANTENNAS and lengths["rx"] <= MAX_CHANNELS
        if has_antennas and lengths["sample"] >= _FEWEST_SAMPLES:
            yield ",".join(order)


def _orders_of(axes: int) -> Iterator[tuple[str, ...]]:
    """Each order of so many axes that has those of a frame, with any frames first or last."""
    for order in itertools.permutations(_ORDER, axes):
        if {"chirp", "rx", "sample"} <= set(order) and "frame" not in order[1:-1]:
            yield order


def _fits(layout: CubeAxes, capture: Capture, stated: list[int]) -> bool:
    transmitters, rest = divmod(layout.channels, capture.receivers)
    return (
        (layout.lengths["chirp"], layout.lengths["sample"])
        == (capture.chirps * layout.turns, capture.samples)
        and not rest
        and layout.transmitters in (None, transmitters)
        and transmitters in (stated or [transmitters])
    )
