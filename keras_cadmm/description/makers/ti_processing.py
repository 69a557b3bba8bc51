"""The lines of a .cfg file that tell TI's demo how to process, as keywords of `points`."""

from collections.abc import Iterator
from typing import Any

from keras_cadmm.description.makers import Processing, Settings
from keras_cadmm.description.makers.ti_commands import Commands


def read_processing(commands: Commands, settings: Settings) -> tuple[Processing, ...]:
    """Only those that would change something. Of several with one name, the last counts."""
    found = dict(_lines(commands, settings))
    return tuple(Processing(line, keywords) for line, keywords in found.items() if keywords)


def _lines(commands: Commands, settings: Settings) -> Iterator[tuple[str, dict[str, Any]]]:
    def each(name: str, count: int) -> list[list[float]]:
        return commands.in_subframe(name, count, settings.subframe or 0)

    for (is_on,) in each("clutterRemoval", 1):
        yield "clutterRemoval", {"remove_static": True} if is_on else {}
    for (is_on,) in each("extendedMaxVelocity", 1):
        yield "extendedMaxVelocity", {"unfold_doppler": True} if is_on else {}
    for left, right, down, up in each("aoaFovCfg", 4):
        yield "aoaFovCfg", _field_of_view(max(-left, right), max(-down, up))
    for azimuth, elevation in each("fovCfg", 2):
        yield "fovCfg", _field_of_view(azimuth, elevation)
    for is_doppler, nearest, farthest in each("cfarFovCfg", 3):
        if not is_doppler:
            yield "cfarFovCfg", _ranges(nearest, farthest)
    for nearest, farthest in each("rangeSelCfg", 2):
        yield "rangeSelCfg", _ranges(nearest, farthest)
    for numbers in commands.lines("sensorPosition"):
        yield "sensorPosition", _mount(numbers)


def _field_of_view(azimuth: float, elevation: float) -> dict[str, Any]:
    limits = [min(angle, 90) if angle > 0 else 90 for angle in (azimuth, elevation)]
    return {"field_of_view": limits} if min(limits) < 90 else {}


def _ranges(nearest: float, farthest: float) -> dict[str, Any]:
    limits = {"min_range_m": nearest, "max_range_m": farthest}
    return {name: limit for name, limit in limits.items() if limit > 0 and nearest < farthest}


def _mount(numbers: list[float]) -> dict[str, Any]:
    """TI's tilts count to the right and downwards."""
    match numbers:
        case [height, right, down]:
            mount = [0, 0, height, right, 0 - down, 0]
        case [x, y, z, right, down]:
            mount = [x, y, z, right, 0 - down, 0]
        case [x, y, z, down, 0, 0]:  # the demos for a car's cabin
            mount = [x, y, z, 0, 0 - down, 0]
        case _:
            return {"mount": "X,Y,Z,YAW,PITCH,ROLL"}
    return {"mount": mount} if any(mount) else {}
