"""The `keras-cadmm` command. Each verb is one module with `add_arguments` and `run`."""

import argparse
import importlib
import io
import logging
import re
import sys
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import NoReturn

from keras_cadmm import __version__
from keras_cadmm._blas import BlasLimit
from keras_cadmm._files import atomic_file
from keras_cadmm._ledger import expect_output, identity_of
from keras_cadmm.cli.help import arrange, usage_of
from keras_cadmm.cli.outcome import exit_status_of
from keras_cadmm.errors import InputError, naming_flags

VERBS = {
    "train": "Train a network, score it, and save it as a model folder.",
    "estimate": "Find the targets in a file of snapshots, covariance matrices or sound.",
    "points": "Turn raw FMCW frames into a point cloud.",
    "image": "Turn raw FMCW frames into sharp range-angle images.",
    "info": "Show how a recording and its settings are understood, and the source of each value.",
    "calibrate": "Measure each channel's gain, from a reflector or from an ordinary recording.",
    "export": "Write a model for TF Serving, ONNX Runtime or LiteRT, or as C sources.",
    "simulate": "Write a simulated capture of a board, or snapshots with their true targets.",
    "evaluate": "Score models and classical methods at several SNRs.",
    "benchmark": "Measure speed and accuracy, next to TensorFlow and classical methods.",
    "reproduce": "Train and score all the paper's networks, and draw its figures.",
}

_TAKE_A_MODEL = ("train", "estimate", "points", "image", "export", "evaluate", "benchmark")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def output_file(name: str) -> Path:
    """The `type` of a flag that names a file to write. Unless it is written, the command fails."""
    return Path(name)


def main(arguments: Sequence[str] | None = None) -> int:
    """Results go to standard output, and everything else to standard error."""
    handler, logger = logging.StreamHandler(), logging.getLogger("keras_cadmm")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False  # TensorFlow gives the root logger a handler of its own
    words = sys.argv[1:] if arguments is None else list(arguments)
    try:
        return exit_status_of(lambda: _run(parse(words)))
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = True


def _run(args: argparse.Namespace) -> None:
    from keras_cadmm.inference.defaults import forget_notices

    forget_notices()
    if args.verbose:
        logging.getLogger("keras_cadmm").setLevel(logging.DEBUG)
    with naming_flags(args.flags):
        for keyword in args.output_files:
            path = getattr(args, keyword)
            if path is not None and not _is_standard_output(path):
                expect_output(path, keyword)
        for path in vars(args).get("imports", ()):
            from keras_cadmm.networks.loading import import_classes  # which imports TensorFlow

            import_classes(path)
        with _results_to(vars(args).get("rows_file")), BlasLimit(_threads_of(args)):
            args.run(args)


def _threads_of(args: argparse.Namespace) -> int | None:
    """Those of `--threads`, unless the verb is going to refuse the number."""
    threads = vars(args).get("threads")
    return threads if isinstance(threads, int) and threads > 0 else None


def _is_standard_output(path: Path) -> bool:
    """Whether this names it, as /dev/stdout does."""
    return identity_of(path) is not None and identity_of(path) == identity_of(sys.stdout)


@contextmanager
def _results_to(path: Path | None) -> Iterator[None]:
    """A file, which appears whole or not at all; or else standard output."""
    if path is not None and not _is_standard_output(path):
        with (
            atomic_file(path) as partial,
            partial.open("w", encoding="utf-8", newline="\n") as file,
            redirect_stdout(file),
        ):
            yield
        return
    if isinstance(sys.stdout, io.TextIOWrapper):  # a Windows code page cannot spell every path
        sys.stdout.reconfigure(errors="backslashreplace")
    yield


def parse(arguments: list[str]) -> argparse.Namespace:
    """Only the verb's own module is imported.

    The result has its `run`, the flags that were `given`, in `flags` each keyword's flag, and the
    keywords of the `output_files`.
    """
    parser = _Parser(
        prog="keras-cadmm",
        description="Find the directions of targets from single snapshots of an antenna array. "
        "Each verb has its own --help.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    if arguments and arguments[0].lower() in VERBS:
        arguments = [arguments[0].lower(), *arguments[1:]]
    verbs = parser.add_subparsers(metavar="VERB", required=True)
    actions: list[argparse.Action] = []
    for verb, summary in VERBS.items():
        # Abbreviated flags would stop working whenever a flag is added.
        options = verbs.add_parser(
            verb,
            help=summary,
            description=textwrap.fill(summary, 78),
            usage=usage_of(verb),
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if arguments[:1] == [verb]:
            module = importlib.import_module(f"{__name__}.{verb}")
            module.add_arguments(options)
            if verb in _TAKE_A_MODEL:
                _add_import(options)
            options.add_argument(
                "--verbose",
                action="store_true",
                help="also give routine notices, such as which model is used",
            )
            options.set_defaults(run=module.run)
            actions = options._actions
            arrange(options, verb, verb in _TAKE_A_MODEL)
    parsed = parser.parse_args(arguments := _negative_lists_attached(arguments))
    parsed.given = {argument.partition("=")[0] for argument in arguments}
    parsed.flags = {
        action.dest: max(action.option_strings, key=parsed.given.__contains__)
        for action in actions
        if action.option_strings
    }
    parsed.output_files = [action.dest for action in actions if action.type is output_file]
    return parsed


def _add_import(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--import",
        dest="imports",
        action="append",
        default=[],
        type=Path,
        metavar="FILE.py",
        help="run this file first, because it defines the classes of your own model. It may be "
        "given several times",
    )


def _negative_lists_attached(arguments: list[str]) -> list[str]:
    """argparse takes the value in `--positions -2,0,3` for a flag, unless it follows "="."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.match(r"-[\d.]", argument) and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined
