"""The errors that this package raises on purpose, and the checks that several modules share."""

import json
import math
import numbers
import os
import re
import tomllib
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from tokenize import TokenError
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

_flags: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)
_IN_OTHER_WORDS: tuple[tuple[Any, str], ...] = (
    (EOFError, "it is cut short"),
    (zlib.error, "its compressed data are damaged"),
    (UnicodeError, "some of its text is not UTF-8"),
    (RecursionError, "its values are nested too deeply"),
    (IndexError, "a list has too few values"),
    (ArithmeticError, "a number is too large, or is 0 where it must not be"),
    ((TypeError, AttributeError), "a value is of the wrong kind, such as text for a number"),
    ((ValueError, SyntaxError, TokenError), "one of its values makes no sense"),
)


class InputError(ValueError):
    """An argument or a file cannot be used. This `ValueError` names the cause in its message.

    Args:
        fault: What is wrong.
        argument: The name of the argument at fault, if it is one. The message begins with it.
    """

    def __init__(self, fault: str = "", *, argument: str | None = None) -> None:
        super().__init__(fault if argument is None else f"{argument}: {fault}")
        self.fault, self.argument = fault, argument


class Damaged(ValueError):
    """A file breaks the rules of its format. Whoever catches this adds the file's name."""


class TrainingError(RuntimeError):
    """Training broke down, and no model was published."""


def option(keyword: str, value: object = None) -> str:
    """An option as its user writes it: a keyword in Python, a flag on the command line."""
    if (flags := _flags.get()) is None:
        return keyword if value is None else f"{keyword}={value!r}"
    flag = flags.get(keyword, keyword)
    if value is None or value is True:
        return flag
    return f"{flag} {','.join(map(str, value)) if isinstance(value, list) else value}"


def is_command_line() -> bool:
    return _flags.get() is not None


def options_in_words() -> str:
    return "the flags" if is_command_line() else "the keywords"


@contextmanager
def naming_flags(flags: Mapping[str, str]) -> Iterator[None]:
    """Inside, `option` gives the flag that each of these keywords has."""
    token = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(token)


def missing_extra(purpose: str, extra: str) -> InputError:
    return InputError(
        f'{purpose} needs the extra "{extra}". Run this in the clone: pip install -e ".[{extra}]". '
        f'If you installed a wheel, run: pip install "NAME.whl[{extra}]"'
    )


def check_keys(name: str, table: str, given: Collection[str], known: Collection[str]) -> None:
    """Refuse a key that is not known, and name the one that was probably meant."""
    for key in (key for key in given if key not in known):
        import difflib  # only a mistake needs it

        if close := difflib.get_close_matches(str(key).lower(), known, 1, 0.7):
            raise InputError(f"{table} has no key {key!r}. Did you mean {close[0]}?", argument=name)
        raise InputError(f"expected {table} to hold {', '.join(known)}, got {key!r}", argument=name)


def check_switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"expected True or False, got {repr(value)[:60]}", argument=name)
    return bool(value)


def check_integer(name: str, value: object, low: int, high: int | None = None) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    # The built-in type comes first, since testing for an abstract one is slow.
    if isinstance(value, (int, numbers.Integral)) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    span = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise InputError(f"expected an integer {span}, got {value!r}", argument=name)


def check_positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return `value` if it is a finite number above zero."""
    if isinstance(value, (float, int, numbers.Real)) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    bound = "zero or more" if or_zero else "above zero"
    raise InputError(f"expected a finite number, {bound}, got {value!r}", argument=name)


def check_choice(name: str, value: str, choices: Collection[str]) -> str:
    """Return the one of `choices` that `value` is, in any letter case."""
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise InputError(f"expected one of {', '.join(choices)}, got {value!r}", argument=name)


def as_numbers(name: str, value: object, kinds: str = "iufc") -> np.ndarray:
    """`value` as an array of one of NumPy's `kinds`, with NaN where it is masked."""
    try:
        values = np.asarray(value)
    except ValueError:
        raise InputError("expected an array, got rows of unequal lengths", argument=name) from None
    if values.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers" if "f" in kinds else "integers"
        got = repr(value)[:60] if values.dtype.kind in "OUS" else values.dtype.name
        raise InputError(f"expected {wanted}, got {got}", argument=name)
    if (mask := getattr(value, "_mask", None)) is not None and isinstance(value, np.ndarray):
        return np.where(mask, np.nan, values) if np.any(mask) else values
    return values


def broadcast(**values: np.ndarray) -> tuple[np.ndarray, ...]:
    try:
        return np.broadcast_arrays(*values.values())
    except ValueError:
        shapes = " and ".join(str(np.shape(value)) for value in values.values())
        raise InputError(f"{', '.join(values)}: expected shapes that match, got {shapes}") from None


def check_type(name: str, value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise InputError(f"expected {kind.__name__}, got {type(value).__name__}", argument=name)
    return value


def check_real(name: str, value: object) -> float:
    """Return `value` if it is one real number, and not NaN."""
    number = as_numbers(name, value, "iuf")
    if number.ndim or np.isnan(number):
        raise InputError(f"expected one number, got {repr(value)[:60]}", argument=name)
    return float(number)


def as_list(name: str, value: Any) -> list[Any]:
    if isinstance(value, str) or not np.iterable(value):
        raise InputError(f"expected a list, got {repr(value)[:60]}", argument=name)
    return list(value)


def as_path(value: object, name: str = "path") -> Path:
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise InputError(f"expected a file name, got {repr(value)[:60]}", argument=name)
    return Path(value)


def cause(error: BaseException) -> str:
    """What an error says about the file that was being read, for the end of a message.

    Python's own errors speak of the program, and so are put in other words.
    """
    if isinstance(error, InputError | Damaged):
        return str(error).rstrip(".")
    if isinstance(error, KeyError) and error.args:
        return f"no entry {error}"
    if isinstance(error, OSError) and error.strerror:
        return os.strerror(error.errno) if error.errno else error.strerror
    if isinstance(error, json.JSONDecodeError):
        return f"the JSON breaks off or is wrong in line {error.lineno}, column {error.colno}"
    if isinstance(error, tomllib.TOMLDecodeError):
        return first_line(error)
    quoted = re.fullmatch(r"(?:could not convert|invalid literal).*?: ('.{0,40}')", str(error))
    if quoted:
        return f"expected a number, got {quoted[1]}"
    for kinds, words in _IN_OTHER_WORDS:
        if isinstance(error, kinds):
            return words
    return first_line(error)


def first_line(error: BaseException) -> str:
    """Another library's error in its own words."""
    # With several arguments, an exception prints as a tuple.
    is_tuple = len(error.args) > 1 and str(error).startswith("(")
    return str(error.args[0] if is_tuple else error).partition("\n")[0][:200] or "no cause is given"
