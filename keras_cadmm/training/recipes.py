"""What a training run is: a recipe, and the job that applies it to one model and array."""

import hashlib
import json
import math
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from keras_cadmm.errors import InputError, check_integer, check_positive
from keras_cadmm.evaluation.scenes import ArrayErrors, SceneLaw, Scenes, most_targets
from keras_cadmm.geometry.array import Array, GridSize
from keras_cadmm.geometry.grid import check_grid_size
from keras_cadmm.weights import KINDS, MAX_LAYERS, check_kind, default_depth

_MOST_IN_A_CROWD = 8


@dataclass(frozen=True)
class Recipe:
    """Everything about training that does not depend on the model or the array.

    A new field needs a default that trains as before, which older checkpoints then resume with.

    Attributes:
        steps_per_epoch: Validation, TensorBoard and the checkpoint follow each epoch.
        cosine_decay: Warm up, then decay the learning rate to zero. Otherwise it is constant.
        gap: The least distance between targets in f, times the number of positions. On a planar
            array it is in beamwidths.
        fixed_scenes: The size of a fixed training set, or 0 for new scenes at every step.
        patience: Stop after this many epochs without gain, and keep the best weights. 0: never.
        loss: "nmse" for the paper's, on the nearest bins; "start", for a fit's best start; or
            "image", in which weak targets count more.
        weakest: Amplitudes are uniform from this to 1.
        scalar_rate: The learning rate's factor for rho and beta.
        imaginary_rate: Its factor for the imaginary parts of free eigenvalues. A scene is as likely
            as its mirror image, so their gradient is nearly all noise, which Adam would follow.
        crowded: A scene has up to as many targets as the array can resolve, and at most 8.
        largest_gain_error_db, largest_phase_error_deg: Each scene's channels get a random share of
            these standard deviations, mostly a small one. A job's own errors replace them.
        output_margin: Added to the output threshold after training. It removes the weak peaks,
            which a fit finds sooner in its residual than it could refute the false ones.
        detection_weight: That of `SmoothedNMSE`, with the loss "nmse".
        snr_skew: A scene's place in the range `snr_db` is a uniform number to this power. Above 1,
            low SNRs come more often.
    """

    name: str
    steps: int
    steps_per_epoch: int
    batch_size: int
    learning_rate: float
    cosine_decay: bool
    clip_norm: float | None
    parameterization: str
    normalize: bool
    loss_width: float
    loss_per_vector: bool
    snr_db: tuple[float, float]
    gap: float
    fixed_scenes: int
    validation_scenes: int
    patience: int
    loss: str = "nmse"
    weakest: float = 0.0
    scalar_rate: float = 1.0
    imaginary_rate: float = 1.0
    crowded: bool = False
    largest_gain_error_db: float = 0.0
    largest_phase_error_deg: float = 0.0
    output_margin: float = 0.0
    detection_weight: float = 0.0
    snr_skew: float = 1.0

    def __post_init__(self) -> None:
        check_integer("steps", self.steps, 1)
        check_integer("batch size", self.batch_size, 1)
        check_positive("learning rate", self.learning_rate)
        check_positive("output margin", self.output_margin, or_zero=True)

    @property
    def epochs(self) -> int:
        return math.ceil(self.steps / self.steps_per_epoch)


RECIPES = {
    "long": Recipe(
        name="long",
        steps=2800,
        steps_per_epoch=200,
        batch_size=256,
        learning_rate=3e-2,
        cosine_decay=True,
        clip_norm=1.0,
        parameterization="tuned",
        normalize=True,
        loss_width=0.5,
        loss_per_vector=True,
        snr_db=(0.0, 35.0),
        gap=1 / 3,
        fixed_scenes=0,
        validation_scenes=1024,
        patience=0,
    ),
    "paper": Recipe(
        name="paper",
        steps=1470,
        steps_per_epoch=49,
        batch_size=2048,
        learning_rate=1e-4,
        cosine_decay=False,
        clip_norm=None,
        parameterization="paper",
        normalize=False,
        loss_width=0.5,
        loss_per_vector=False,
        snr_db=(15.0, 15.0),
        gap=1.0,
        fixed_scenes=100_000,
        validation_scenes=20_000,
        patience=3,
    ),
}
RECIPES["default"] = replace(
    RECIPES["long"],
    name="default",
    steps=1900,
    steps_per_epoch=100,
    batch_size=128,
    learning_rate=0.025,
    clip_norm=0.05,
    snr_db=(0.0, 32.0),
    snr_skew=1.5,
    weakest=0.1,
    scalar_rate=3.0,
    imaginary_rate=0.03,
    detection_weight=0.5,
)
RECIPES["start"] = replace(
    RECIPES["long"],
    name="start",
    steps=6000,
    batch_size=128,
    learning_rate=0.012,
    loss="start",
    loss_width=1.0,
    snr_db=(12.0, 32.0),
    gap=0.2,
    weakest=0.2,
)
RECIPES["fit"] = replace(
    RECIPES["start"],
    name="fit",
    steps=4000,
    learning_rate=0.02,
    loss="nmse",
    loss_width=1.5,
    snr_db=(0.0, 26.0),
    weakest=0.25,
    output_margin=0.055,
)
RECIPES["sharp"] = replace(
    RECIPES["long"], name="sharp", learning_rate=0.02, loss_width=0.3, snr_db=(12.0, 35.0)
)
RECIPES["image"] = replace(
    RECIPES["long"],
    name="image",
    steps=4000,
    batch_size=128,
    learning_rate=0.015,
    loss="image",
    loss_width=0.6,
    snr_db=(5.0, 40.0),
    gap=0.0,
    crowded=True,
    largest_gain_error_db=0.4,
    largest_phase_error_deg=8.0,
)


def usual_kind(recipe: Recipe, array: Array) -> str:
    """The network where none is asked for."""
    return "radmm" if recipe.name == "image" and array.axes == 1 else "cadmm"


def usual_depth(recipe: Recipe, array: Array) -> int:
    """The number of layers where none is asked for. Two recipes' networks must be quick."""
    return {"image": 10, "fit": 6}.get(recipe.name, default_depth(array))


@dataclass(frozen=True)
class Job:
    """One training run. Equal jobs give equal weights.

    Attributes:
        start: The `.keras` file of a model to fine-tune.
        most_targets: In a scene. By default a third of the positions, and at most 8, unless the
            recipe is `crowded`.
        labelled: The user's own snapshots, to train on instead of simulated ones.
        chosen: The recipe's fields that the user set. By default, those that are not the named
            recipe's. A checkpoint's own values replace the others.
    """

    kind: str
    array: Array
    recipe: Recipe = RECIPES["default"]
    depth: int = 30
    seed: int = 0
    grid_size: GridSize | None = None
    errors: ArrayErrors = field(default_factory=ArrayErrors)
    start: Path | None = None
    labelled: Scenes | None = None
    chosen: tuple[str, ...] | None = None
    most_targets: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", check_kind("model", self.kind, self.array))
        check_integer("layers", self.depth, 1, MAX_LAYERS)
        _ = self.scene_law  # which checks its settings
        if self.labelled is not None:
            check_integer("number of labelled snapshots", len(self.labelled.snapshots), 10)
        if KINDS[self.kind].operator == "matrix" and self.depth * self.bins**2 > 2**27:
            raise InputError(
                f"{self.kind}: expected layers x N^2 of at most {2**27}, got {self.depth} x "
                f"{self.bins}^2, which would not fit in memory; cadmm has no such limit"
            )

    @property
    def bins(self) -> Any:
        """N, or (Nx, Nz)."""
        return check_grid_size(self.array, self.grid_size)

    @property
    def scene_law(self) -> SceneLaw:
        """How its simulated scenes are drawn."""
        recipe, most = self.recipe, self.most_targets
        if most is None:
            in_a_crowd = min(self.array.max_targets, _MOST_IN_A_CROWD)
            most = in_a_crowd if recipe.crowded else most_targets(self.array)
        largest = ArrayErrors(recipe.largest_gain_error_db, recipe.largest_phase_error_deg)
        errors_vary = any(largest.log_gain_std) and not any(self.errors.log_gain_std)
        return SceneLaw(
            self.array,
            snr_db=recipe.snr_db,
            most_targets=most,
            gap=recipe.gap,
            errors=largest if errors_vary else self.errors,
            errors_vary=errors_vary,
            weakest=recipe.weakest,
            snr_skew=recipe.snr_skew,
            seed=self.seed,
        )

    @property
    def held_out_count(self) -> int:
        """How many of the labelled snapshots are not trained on."""
        return 0 if self.labelled is None else len(self.labelled.snapshots) // 10

    @property
    def name(self) -> str:
        """A model for one purpose must not become the next version of one that is served."""
        has_purpose = self.recipe.name in ("image", "fit")
        return f"{self.recipe.name if has_purpose else self.kind}-{self.array.name}"

    def chosen_fields(self) -> list[str]:
        if self.chosen is not None:
            return list(self.chosen)
        named = vars(RECIPES[self.recipe.name])
        return [name for name, value in vars(self.recipe).items() if value != named[name]]

    def settings(self) -> dict[str, Any]:
        """All that decides the result, as JSON values. Files and data stand in it as digests."""
        settings = {
            "model": self.kind,
            "positions": self.array.positions,
            "spacing": self.array.spacing,
            "grid_size": self.bins,
            "layers": self.depth,
            "seed": self.seed,
            "recipe": asdict(self.recipe),
            "array_errors": asdict(self.errors),
        }
        if self.most_targets is not None:
            settings["most_targets"] = self.most_targets
        if self.start is not None:
            settings["fine_tuned_from"] = digest(self.start.read_bytes())
        if (scenes := self.labelled) is not None:
            arrays = (scenes.snapshots, scenes.frequency, scenes.amplitude)
            settings["labelled_snapshots"] = digest(b"".join(a.tobytes() for a in arrays))
        return dict(json.loads(json.dumps(settings)))

    def fingerprint(self) -> str:
        return digest(json.dumps(self.settings(), sort_keys=True).encode())


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
