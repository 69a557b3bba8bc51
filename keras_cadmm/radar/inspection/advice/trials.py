"""Trying other options before they are suggested, just as the user's next run would take them."""

import json
import logging
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from keras_cadmm.description.chirp import Capture
from keras_cadmm.description.makers import Settings
from keras_cadmm.description.merging import DataShape, merge
from keras_cadmm.description.options import Options
from keras_cadmm.description.radar import Radar
from keras_cadmm.description.sources import gather
from keras_cadmm.errors import InputError, is_command_line, option
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.pipes import is_pipe

Changes = dict[str, Any]  # new values of options, or of a capture's keys; None drops an option

_is_trying = ContextVar("is_trying", default=False)


@dataclass(frozen=True)
class Trials:
    """The user's description of one recording, on which changes can be tried.

    Attributes:
        settings: What the settings file said, since a pipe cannot be read again.
        shape: That of the recording. None for a `.bin` capture, whose shape the description gives.
        snapshots: The file, if it holds snapshots and not frames.
    """

    options: Options
    settings: Settings | None
    shape: DataShape | None = None
    snapshots: DataFile | None = None

    def radar(self, changes: Changes) -> Radar | None:
        """The radar with these options changed, or None if that is refused."""
        options = self.options
        if isinstance(options.calibration, str) and is_pipe(Path(options.calibration)):
            options = replace(options, calibration=None)
        if isinstance(options.chirp, Path):
            options = replace(options, chirp=self.settings, subframe=None)
        checked = Options.checked(changes)
        try:
            with quietly():
                sources = gather(replace(options, **checked), data=self.snapshots)
                shape = self.shape or DataShape.of_capture(sources.first("capture"))
                radar = merge(sources, shape)
            if radar.chirp and shape.has_frames:
                radar.chirp.turns(radar.transmitters)  # which refuses too many for the loop
        except InputError:
            return None
        return radar

    def for_capture(self, changes: Changes) -> Changes | None:
        """The options that make these changes to the capture, or None if none is accepted."""
        return next((way for way in self._ways_to(changes) if self.radar(way)), None)

    def _ways_to(self, changes: Changes) -> Iterator[Changes]:
        """The simplest first. A new number of antennas may need their numbers too."""
        given = self.options.capture
        own = self.options.settings()[1] if isinstance(given, Capture) else given or {}
        transmitters, receivers = changes.get("transmitters"), changes.get("receivers")
        if transmitters:
            stated = ((self.settings and self.settings.capture) or {}).get("sending_order", ())
            known = self.options.tx_order or stated
            order = list(dict.fromkeys([*known, *range(1, transmitters + 1)]))[:transmitters]
            others = {key: value for key, value in changes.items() if key != "transmitters"}
            yield {"tx_order": order, "capture": own | others} if others else {"tx_order": order}
        yield {"capture": own | changes}
        if transmitters:
            yield {"capture": own | changes | {"sending_order": order}}
        if receivers:
            yield {"capture": own | changes | {"enabled_receivers": list(range(1, receivers + 1))}}


def as_options(changes: Changes) -> str:
    """The changes as the user writes them: flags on the command line, and keywords in Python."""
    given, dropped = [], []
    for keyword, value in changes.items():
        if value is None:
            dropped.append(f" in place of {option(keyword)}")
        elif isinstance(value, Mapping):
            text = capture_as_text(value)
            given.append(option(keyword, shlex.quote(text) if is_command_line() else text))
        else:
            given.append(option(keyword, value))
    return (" " if is_command_line() else ", ").join(given) + "".join(dropped)


def capture_as_text(capture: Mapping[str, Any]) -> str:
    """Keys of a capture as `--capture` takes them, such as lanes=4,real=true."""
    return ",".join(f"{key}={json.dumps(value).replace(' ', '')}" for key, value in capture.items())


@contextmanager
def quietly() -> Iterator[None]:
    """Inside, this thread gives no notices. Other threads still do."""
    for name in list(logging.root.manager.loggerDict):
        if name.startswith("keras_cadmm."):
            logging.getLogger(name).addFilter(_is_heard)
    token = _is_trying.set(True)
    try:
        yield
    finally:
        _is_trying.reset(token)


def _is_heard(record: logging.LogRecord) -> bool:
    return not _is_trying.get()
