"""The start of the `keras-cadmm` process."""

import sys

from keras_cadmm._ending import end_on_signals


def run(*verb: str) -> int:
    """The signals are taken over first, because the imports take long enough for a Ctrl-C."""
    end_on_signals()
    from keras_cadmm.cli import main

    return main([*verb, *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(run())
