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

Changes = dict[str, Any]

_is_trying = ContextVar("is_trying", default=False)


@dataclass(frozen=True)
class Trials:
    """The user's description of one recording.

    Attributes:
        settings: What the settings file said, since a pipe cannot be read again.
        shape: The `width`, and perhaps the `transmitters`, that the recording's own shape gives.
            None for a .bin capture, whose shape the description gives.
        snapshots: The file, if it holds snapshots and not frames.
    """

    options: Options
    settings: Settings | None
    shape: DataShape | None = None
    snapshots: DataFile | None = None

    def radar(self, changes: Changes) -> Radar | None:
        """The radar with these options changed, or None if that is refused. None drops one."""
        options = self.options
        if isinstance(options.calibration, str) and is_pipe(Path(options.calibration)):
            options = replace(options, calibration=None)
        if isinstance(options.chirp, Path):
            options = replace(options, chirp=self.settings, subframe=None)
        checked = Options.checked(changes)
        try:
            with _quietly():
                sources = gather(replace(options, **checked), data=self.snapshots)
                shape = self.shape or DataShape.of_capture(sources.first("capture"))
                radar = merge(sources, shape)
            if radar.chirp and shape.has_frames:
                radar.chirp.turns(radar.transmitters)
        except InputError:
            return None
        return radar

    def for_capture(self, changes: Changes) -> Changes | None:
        """The options that make these changes to the capture, or None if none is accepted."""
        given = self.options.capture
        own = self.options.settings()[1] if isinstance(given, Capture) else given or {}
        rest = {key: value for key, value in changes.items() if key != "transmitters"}
        ways: list[Changes] = [{"capture": own | changes}]
        if count := changes.get("transmitters"):
            stated = ((self.settings and self.settings.capture) or {}).get("sending_order", ())
            order = [*dict.fromkeys([*(self.options.tx_order or stated), *range(1, count + 1)])]
            more = {"capture": own | rest} if rest else {}
            ways = [{"tx_order": order[:count]} | more, *ways]
            ways.append({"capture": own | changes | {"sending_order": order[:count]}})
        if count := changes.get("receivers"):
            ways.append({"capture": own | changes | {"enabled_receivers": [*range(1, count + 1)]}})
        return next((way for way in ways if self.radar(way)), None)


def as_options(changes: Changes) -> str:
    """As the user writes them: flags on the command line, and keywords in Python."""
    texts = []
    for keyword, value in changes.items():
        if isinstance(value, Mapping):
            value = shlex.quote(as_text(value)) if is_command_line() else as_text(value)
        texts += [] if value is None else [option(keyword, value)]
    dropped = [f" in place of {option(key)}" for key, value in changes.items() if value is None]
    return (" " if is_command_line() else ", ").join(texts) + "".join(dropped)


def as_text(capture: Mapping[str, Any]) -> str:
    return ",".join(f"{key}={json.dumps(value).replace(' ', '')}" for key, value in capture.items())


@contextmanager
def _quietly() -> Iterator[None]:
    """Without the notices of this thread."""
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
