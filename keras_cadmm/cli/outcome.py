"""How a command ends: its exit status, and its last message."""

import os
import sys
from collections.abc import Callable

from keras_cadmm._ending import INTERRUPTED_STATUS, advice_if_ended, is_finishing
from keras_cadmm._ledger import Ledger
from keras_cadmm._partials import PREFIX
from keras_cadmm.errors import InputError, TrainingError, cause


def exit_status_of(command: Callable[[], None]) -> int:
    """Run a command. If it fails, or leaves an output unwritten, one message says so."""
    ledger = Ledger()
    with ledger.kept(), advice_if_ended(ledger.what_is_unwritten):
        status, reason = _outcome(command)
    unwritten = ledger.what_is_unwritten()
    if reason and unwritten and not reason.endswith((".", "?")):
        reason += "."
    message = f"{reason} {unwritten}".strip()
    if status == INTERRUPTED_STATUS:
        print(f"\nkeras-cadmm: interrupted\n{message}".rstrip(), file=sys.stderr)
    elif status or unwritten:
        print(f"keras-cadmm: error: {message}", file=sys.stderr)
        status = status or 1
    elif is_finishing():
        print("keras-cadmm: interrupted. The output has all the data so far.", file=sys.stderr)
    return INTERRUPTED_STATUS if is_finishing() else status


def _outcome(command: Callable[[], None]) -> tuple[int, str]:
    """Its exit status, and the reason if it did not come to its end."""
    try:
        command()
        sys.stdout.flush()
    except InputError as error:
        return 2, str(error)
    except TrainingError as error:
        return 1, str(error)
    except MemoryError as error:
        return 1, f"out of memory. {error}".rstrip()
    except KeyboardInterrupt:  # for a caller in Python; the command itself has `end_on_signals`
        return INTERRUPTED_STATUS, ""
    except OSError as error:
        is_output_lost = not _flush_or_drop_output()
        if isinstance(error, BrokenPipeError):  # no failure, unless it leaves a file unwritten
            return 0, "the program that read the results has stopped."
        return 1, _in_words(error, is_output_lost)
    return 0, ""


def _flush_or_drop_output() -> bool:
    """Whether standard output still takes text. If not, Python must not try again at its exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return False
    return True


def _in_words(error: OSError, is_of_standard_output: bool) -> str:
    """The system's error with its file. A partial is not named, since its output will be."""
    name = "standard output" if is_of_standard_output else error.filename2 or error.filename
    return f"{name}: {cause(error)}" if name and PREFIX not in str(name) else cause(error)
