"""What keeps any verb from destroying a file, or leaving half of one."""

import signal
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from keras_cadmm._files import discard_unfinished
from keras_cadmm._overwriting import check_outputs
from keras_cadmm.radar.instrument.inputs import files_read

WRITTEN = ("rows_file", "out", "plot", "spectrum")
_ENDING_SIGNALS = ("SIGTERM", "SIGHUP")


def protect_inputs(args: Namespace) -> None:
    given = {name: value for name, value in vars(args).items() if value is not None}
    outputs = [(name, given[name]) for name in WRITTEN if name in given]
    inside_out = given["written"](args) if "written" in given else []
    check_outputs([*outputs, *(("out", path) for path in inside_out)], files_read(given))


@contextmanager
def tidy_if_ended() -> Iterator[None]:
    """A signal still ends the process at once, but its unfinished files are removed first."""

    def end(number: int, _: object) -> None:
        discard_unfinished()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    numbers = [getattr(signal, name) for name in _ENDING_SIGNALS if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    taken = [n for n in numbers if is_main and signal.getsignal(n) is signal.SIG_DFL]
    for number in taken:
        signal.signal(number, end)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
