"""Lists and ranges in options: as Python values, or as the text of a flag."""

import logging
import re
from typing import Any

import numpy as np

from keras_cadmm.errors import InputError, as_numbers, option

logger = logging.getLogger(__name__)


def numbers(keyword: str, value: Any) -> list[float]:
    """A list such as 0,2.5,7."""
    if not (values := _floats(value)) or np.isnan(values).any():
        raise _unexpected(keyword, "numbers between commas", value)
    return values


def one_or_two(keyword: str, value: Any, kind: type) -> Any:
    """A number, or one for each axis."""
    values = _floats(value)
    if len(values) not in (1, 2) or (kind is int and not all(v.is_integer() for v in values)):
        raise _unexpected(keyword, f"one {kind.__name__}, or X,Z", value)
    return kind(values[0]) if len(values) == 1 else tuple(map(kind, values))


def antenna_numbers(keyword: str, value: Any) -> list[int]:
    values = numbers(keyword, value)
    if not all(v.is_integer() and 1 <= v < 100 for v in values):
        raise _unexpected(keyword, "numbers from 1, between commas", value)
    return [int(v) for v in values]


def channel_numbers(keyword: str, value: Any, limit: int) -> list[int]:
    """A list such as 0:10 or 0,2,5 or 0:4,8:16:2."""
    picked: list[int] = []
    try:
        parts = value.split(",") if isinstance(value, str) else map(str, value)
        for part in parts:
            bounds = [int(bound) for bound in ("0" + part if part[:1] == ":" else part).split(":")]
            if not all(0 <= bound <= limit for bound in bounds):
                raise ValueError
            picked += bounds if len(bounds) == 1 else range(*bounds)
    except (ValueError, TypeError):
        picked = []
    if len(set(picked)) < max(len(picked), 2):
        wanted = f"two or more different channels below {limit}, as 0:10 or 0,2,5"
        raise _unexpected(keyword, wanted, value)
    return picked


def rising_slice(keyword: str, value: Any) -> slice:
    """From a slice, a range, or text such as 10:50:2. None is everything."""
    if value is None:
        return slice(None)
    text = str(value)
    if isinstance(value, slice | range):
        text = ":".join("" if n is None else str(n) for n in (value.start, value.stop, value.step))
    bound = r"(-?\d{1,18})?"
    if match := re.fullmatch(rf"{bound}:{bound}(?::([1-9]\d{{0,17}})?)?", text.replace(" ", "")):
        return slice(*(None if part is None else int(part) for part in match.groups()))
    if re.fullmatch(r"\d{1,18}", text):
        first = option(keyword, f":{text}")
        logger.info("Using only number %s. For the first %s, give %s.", text, text, first)
        return slice(int(text), int(text) + 1)
    wanted = "START:STOP:STEP with a step of 1 or more, such as 10:50 or ::5"
    raise _unexpected(keyword, wanted, value)


def _floats(value: Any) -> list[float]:
    """Empty if it is no number and no flat list of them."""
    try:
        parts = [float(part) for part in value.split(",")] if isinstance(value, str) else value
        values = np.atleast_1d(as_numbers("value", parts, "iuf")).astype(float)
    except ValueError:
        return []
    return values.tolist() if values.ndim == 1 else []


def _unexpected(keyword: str, wanted: str, value: Any) -> InputError:
    return InputError(f"{option(keyword)}: expected {wanted}, got {repr(value)[:80]}")
