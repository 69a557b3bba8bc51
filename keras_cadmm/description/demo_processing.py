"""The notice about a demo's processing, which the settings ask for and `points` does not apply."""

import logging
from collections.abc import Collection
from typing import Any

from keras_cadmm.description.chirp import FEWEST_LOOPS_TO_REMOVE_STATIC, Capture
from keras_cadmm.description.makers import Settings
from keras_cadmm.errors import is_command_line, option

logger = logging.getLogger(__name__)


def say_what_is_not_applied(
    settings: Settings | None, capture: Capture | None, transmitters: int, given: Collection[str]
) -> None:
    """Name the settings' lines about processing, and the keywords that have the same effect.

    A line is left out if one of its keywords is among those `given`, or could not be used.
    """
    if settings is None or capture is None:
        return
    left_out = set(given)
    if capture.chirps < FEWEST_LOOPS_TO_REMOVE_STATIC:
        left_out.add("remove_static")
    if transmitters == 1 or capture.phase_codes or settings.usable_turns:
        left_out.add("unfold_doppler")
    lines = [line for line in settings.processing if left_out.isdisjoint(line.keywords)]
    if not lines:
        return
    keywords = {name: value for line in lines for name, value in line.keywords.items()}
    separator = " " if is_command_line() else ", "
    logger.warning(
        "Not applied from the settings: %s. For the same effect, give %s.",
        ", ".join(line.line for line in lines),
        separator.join(option(name, _short(value)) for name, value in keywords.items()),
    )


def _short(value: Any) -> Any:
    """The value with its whole numbers as integers, which print without a decimal point."""
    if isinstance(value, list):
        return [_short(number) for number in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
