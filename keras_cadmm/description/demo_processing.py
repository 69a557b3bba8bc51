"""The notice about a demo's processing, which the settings ask for and `points` does not apply."""

import logging
from collections.abc import Mapping
from typing import Any

from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import is_command_line, option

logger = logging.getLogger(__name__)


def say_what_is_not_applied(radar: Radar, given: Mapping[str, Any]) -> None:
    """A line is left out if one of its keywords is `given`, or if they could not be used."""
    if radar.settings is None or radar.capture is None:
        return
    is_usable = {
        "remove_static": radar.capture.chirps >= 4,
        "unfold_doppler": (radar.transmitters or 1) > 1
        and not radar.is_coded
        and not radar.settings.usable_turns,
    }
    lines = [
        (line, keywords)
        for line, keywords in radar.settings.processing
        if all(is_usable.get(name, True) and _is_unset(given.get(name)) for name in keywords)
    ]
    if lines:
        merged = {name: value for _, keywords in lines for name, value in keywords.items()}
        logger.warning(
            "Not applied from the settings: %s. For the same effect, give %s.",
            ", ".join(line for line, _ in lines),
            (" " if is_command_line() else ", ").join(
                option(k, _short(v)) for k, v in merged.items()
            ),
        )


def _is_unset(value: Any) -> bool:
    return value is None or value is False


def _short(value: Any) -> Any:
    """Whole numbers without their decimal point."""
    if isinstance(value, list):
        return [_short(number) for number in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
