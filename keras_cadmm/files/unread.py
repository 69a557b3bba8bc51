"""The notice that every reader gives for bytes that it leaves out."""

import logging
from pathlib import Path

logger = logging.getLogger(__name__)


def say_unread(name: Path | str, count: int, reason: str) -> None:
    """Say that so many bytes are not read, if there are any. `reason` goes on from "they"."""
    if count > 0:
        logger.warning("%s: %d bytes are not read, because they %s.", name, count, reason)
