"""`keras-cadmm train`"""

import logging
import os
import shlex
import subprocess
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from keras_cadmm._ending import advice_if_ended
from keras_cadmm._values import numbers, one_or_two
from keras_cadmm.cli.allocator import collect_garbage_rarely, keep_freed_memory
from keras_cadmm.cli.geometry import add_geometry, array_of
from keras_cadmm.cli.output import print_table
from keras_cadmm.cli.shared_flags import refuse_unused
from keras_cadmm.cli.simulate import ERROR_FLAGS, add_array_errors, array_errors
from keras_cadmm.errors import InputError
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.labelled import read_labelled
from keras_cadmm.inference.folder import StoredModel, read_model
from keras_cadmm.model_folder import KERAS_MODEL
from keras_cadmm.training.recipes import RECIPES, Job, usual_depth, usual_kind
from keras_cadmm.training.run import Outcome, train
from keras_cadmm.training.scoring import SNRS_DB
from keras_cadmm.weights import KINDS, FrozenWeights

# Fine-tuning is a shorter and gentler run of the same recipe.
_FINE_TUNING_SHARE = 0.25
_SCORE_FORMATS = {"detection_rate": ".3f", "nmse_db": ".1f", "false_peaks": ".2f"}
_RESUMING = "Run the same command again: it resumes from the last finished epoch."

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        choices=KINDS,
        help="the kind of network (default: cadmm, or radmm with --recipe image on a linear array)",
        type=str.lower,
    )
    add_geometry(parser, "it is sla30, the paper's sparse array")
    parser.add_argument(
        "--recipe",
        choices=RECIPES,
        help="the training recipe, which sets the scenes, the loss and the schedule (default: "
        "default)",
        type=str.lower,
    )
    parser.add_argument(
        "--layers",
        type=int,
        help="number of layers (default: 30; 10 with --recipe image; 6 with --recipe fit or on a "
        "planar array)",
    )
    parser.add_argument(
        "--grid-size",
        metavar="N",
        help="number of bins in the spectrum, or NX,NZ on a planar array (default: chosen for "
        "the array)",
    )
    parser.add_argument(
        "--steps", type=int, help="number of training steps (default: from the recipe)"
    )
    parser.add_argument(
        "--batch-size",
        type=int,
        metavar="N",
        help="number of scenes in a step, on all devices together (default: from the recipe)",
    )
    parser.add_argument(
        "--learning-rate",
        type=float,
        metavar="RATE",
        help="Adam's highest learning rate (default: from the recipe)",
    )
    parser.add_argument(
        "--snr",
        metavar="DB|LOW,HIGH",
        help="SNR of the scenes in dB, or the range that it is drawn from. Write --snr=-5,20 if it "
        "starts with a minus sign (default: from the recipe)",
    )
    parser.add_argument(
        "--gap",
        type=float,
        metavar="G",
        help="smallest distance between two targets of a scene: G / M in spatial frequency for M "
        "positions, or G beamwidths on a planar array (default: from the recipe)",
    )
    parser.add_argument(
        "--most-targets",
        type=int,
        metavar="N",
        help="largest number of targets in a scene (default: a third of the positions, up to 8; "
        "more with --recipe image)",
    )
    parser.add_argument(
        "--output-margin",
        type=float,
        metavar="A",
        help="raise the output threshold by this much after training, which removes weak peaks "
        "(default: from the recipe)",
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="seed of the random scenes (default: 0)"
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="the model folder to add the result to (default: saved_models/MODEL-ARRAY)",
    )
    parser.add_argument(
        "--logdir",
        type=Path,
        default=Path("logs"),
        metavar="DIR",
        help="folder for TensorBoard's logs (default: logs)",
    )
    parser.add_argument(
        "--profile",
        action="store_true",
        help="record a trace of some steps, for TensorBoard's profiler",
    )
    parser.add_argument(
        "--fine-tune",
        metavar="NAME|DIR",
        help="start from a shipped model, a model folder or a .keras file",
    )
    parser.add_argument(
        "--data",
        type=Path,
        metavar="FILE",
        help="train on this file of labelled snapshots, and not on simulated scenes",
    )
    add_array_errors(parser)


def run(args: Namespace) -> None:
    job = _job(args)
    keep_freed_memory()
    collect_garbage_rarely()
    try:
        with advice_if_ended(lambda: _RESUMING):
            outcome = train(job, args.out, args.logdir, args.profile)
    except OSError:
        logger.info("\n%s", _RESUMING)
        raise
    _report(outcome, job, args.logdir)


def _to_fine_tune(stored: StoredModel) -> Any:
    """Frozen weights, or a user's own `UnfoldedNetwork`. Both say their kind, depth and grid."""
    if isinstance(stored.weights, FrozenWeights):
        return stored.weights
    from keras_cadmm.networks import UnfoldedNetwork

    if not isinstance(stored.weights.model, UnfoldedNetwork):
        raise InputError(
            f"--fine-tune: expected an UnfoldedNetwork, got {stored.weights}. Train it in Python, "
            "with `model.fit` on `networks.scene_dataset`."
        )
    return stored.weights.model


def _job(args: Namespace) -> Job:
    size = None if args.grid_size is None else one_or_two("grid_size", args.grid_size, int)
    settings = {"kind": args.model, "depth": args.layers, "grid_size": size}
    recipe = RECIPES[args.recipe or "default"]
    if args.fine_tune is not None:
        stored = read_model(args.fine_tune)
        weights = _to_fine_tune(stored)
        fixed = {"kind": weights.kind, "depth": weights.depth, "grid_size": weights.grid_size}
        if any(settings[key] not in (None, value) for key, value in fixed.items()):
            raise InputError(
                f"--fine-tune keeps the model's own {fixed}, but the flags ask for {settings}. "
                "Leave out --model, --layers and --grid-size."
            )
        if not stored.keras_file.exists():
            raise InputError(
                f"{stored.path} cannot be fine-tuned, because it has no {KERAS_MODEL}."
            )
        settings = fixed | {"start": stored.keras_file}
        recipe = RECIPES[args.recipe or ("default" if weights.normalize else "paper")]
        recipe = replace(
            recipe,
            steps=round(_FINE_TUNING_SHARE * recipe.steps),
            learning_rate=_FINE_TUNING_SHARE * recipe.learning_rate,
        )
    data = args.data and DataFile(args.data)
    array = array_of(args, "sla30", data, [args.fine_tune] if args.fine_tune else [])
    if args.fine_tune is not None and array.positions != weights.array.positions:
        raise InputError(
            f"--fine-tune: expected the model's positions {weights.array.positions}, "
            f"got {array.positions}"
        )
    if data is not None:
        scene_flags = ["--most-targets", "--snr", "--gap"]
        refuse_unused(args, scene_flags, "with --data, whose scenes are not simulated")
        if any(array_errors(args).log_gain_std):
            refuse_unused(args, ERROR_FLAGS, "with --data, whose scenes are not simulated")
        settings["labelled"] = read_labelled(data, array).scenes
    changes = {
        "steps": args.steps,
        "learning_rate": args.learning_rate,
        "batch_size": args.batch_size,
        "output_margin": args.output_margin,
        "snr_db": None if args.snr is None else _snr_range(args.snr),
        "gap": args.gap,
    }
    changes = {key: value for key, value in changes.items() if value is not None}
    recipe, settings["chosen"] = replace(recipe, **changes), tuple(changes)
    settings["most_targets"] = args.most_targets
    given = {key: value for key, value in settings.items() if value is not None}
    given.setdefault("kind", usual_kind(recipe, array))
    given.setdefault("depth", usual_depth(recipe, array))
    return Job(array=array, recipe=recipe, seed=args.seed, errors=array_errors(args), **given)


def _snr_range(text: str) -> tuple[float, float]:
    values = numbers("snr", text)
    if len(values) > 2:
        raise InputError(f"--snr: expected one SNR in dB, or LOW,HIGH, got {text}")
    return values[0], values[-1]


def _print_scores(outcome: Outcome, job: Job) -> None:
    if job.labelled is None:
        header = ["Paper scoring, 1,000 scenes", *(f"{snr} dB" for snr in SNRS_DB)]
        rows = [
            [f"{name}, {method}", *(format(value, spec) for value in scores[name])]
            for name, spec in _SCORE_FORMATS.items()
            for method, scores in outcome.scores.items()
        ]
    else:
        header = [f"Paper scoring, {job.held_out_count:,} held-out snapshots", *outcome.held_out]
        rows = [
            [name, *(format(scores[name], spec) for scores in outcome.held_out.values())]
            for name, spec in _SCORE_FORMATS.items()
        ]
    print_table(header, rows)


def _report(outcome: Outcome, job: Job, logdir: Path) -> None:
    _print_scores(outcome, job)
    folder = outcome.version.parent
    verb = "image" if job.recipe.name == "image" else "estimate"
    mount = _quoted(f"{folder.resolve()}:/models/{job.kind}")
    print(
        f"\nPublished {outcome.version}\n"
        f"View:   tensorboard --logdir {_quoted(str(logdir))}\n"
        f"Serve:  docker run --rm -p 8500:8500 -p 8501:8501 -v {mount} "
        f"-e MODEL_NAME={job.kind} tensorflow/serving\n"
        f"Use:    keras-cadmm {verb} FILE --model {_quoted(str(outcome.version))}"
    )


def _quoted(word: str) -> str:
    return subprocess.list2cmdline([word]) if os.name == "nt" else shlex.quote(word)
