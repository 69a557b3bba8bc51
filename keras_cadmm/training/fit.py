"""`model.fit` for a job, from the start or from its checkpoint."""

import logging
import math
import shutil
from collections.abc import Callable
from pathlib import Path

from keras_cadmm._tensorflow import exact_products, keras, limit_threads, prepare_gpus, tf
from keras_cadmm.geometry.grid import shape_of
from keras_cadmm.inference.keras_model import plain_network
from keras_cadmm.networks import SmoothedNMSE, UnfoldedNetwork, load
from keras_cadmm.networks.loss import ImageLoss, StartLoss
from keras_cadmm.training.callbacks import Checkpointing, Progress
from keras_cadmm.training.checkpoint import Checkpoint
from keras_cadmm.training.dashboard import Dashboard
from keras_cadmm.training.data import training_data
from keras_cadmm.training.optimizer import Adam
from keras_cadmm.training.recipes import Job, Recipe
from keras_cadmm.training.replicas import in_equal_shares
from keras_cadmm.training.split_step import SplitStep
from keras_cadmm.training.step_loop import announcing_trace, steps_per_call, train_function
from keras_cadmm.weights import ADMM_KINDS, KINDS, default_beta, default_rho

_MOST_VALUES_A_THREAD = 2**15
_LOSSES = {"nmse": SmoothedNMSE, "start": StartLoss, "image": ImageLoss}

logger = logging.getLogger(__name__)


def fit(
    checkpoint: Checkpoint,
    logdir: Path,
    strategy: tf.distribute.Strategy | None = None,
    when_traced: Callable[[], object] = lambda: None,
    profile: bool = False,
) -> UnfoldedNetwork:
    """Train the checkpoint's job to its end, and return the network, without its optimizer.

    `when_traced` is called once the steps are traced. From then on Python mostly waits for XLA.
    `profile` records a trace of some steps, beside TensorBoard's logs.
    """
    job, recipe = checkpoint.job, checkpoint.job.recipe
    prepare_gpus()
    if not checkpoint.finished:
        if strategy is None and _is_small(job):
            # XLA's compilation counts as an operation, and the export's rehearsal runs beside it.
            limit_threads(1, operations_at_once=2)
        else:
            limit_threads()
        exact_products()
        strategy = strategy or choose_strategy()
        replicas = strategy.num_replicas_in_sync
        with strategy.scope():
            network = initial_network(job)
            optimizer = Adam(job)
            optimizer.build(network.trainable_variables)
            _compile(network, optimizer, recipe, replicas)
        if checkpoint.step:
            logger.info("Resuming at step %d of %d.", checkpoint.step, recipe.steps)
            network.set_weights(checkpoint.weights)
            optimizer.set_weights(checkpoint.optimizer)
        batches = training_data(job, checkpoint.step)
        dashboard = Dashboard(job, logdir / checkpoint.run_name, profile)
        network.train_function = announcing_trace(network.train_function, when_traced)
        network.fit(
            in_equal_shares(batches, replicas, recipe.loss_per_vector),
            initial_epoch=len(checkpoint.history),
            epochs=recipe.epochs,
            steps_per_epoch=recipe.steps_per_epoch,
            callbacks=[Progress(recipe.steps), dashboard, Checkpointing(checkpoint)],
            shuffle=False,
            verbose=0,
        )
    trained = initial_network(job)
    trained.set_weights(checkpoint.best_weights or checkpoint.weights)
    if recipe.output_margin:
        last = trained.output_threshold or trained.stages[-1]
        last._set_beta(last.beta + recipe.output_margin)
    return trained


def initial_network(job: Job) -> UnfoldedNetwork:
    """The model to fine-tune, or a new one that equals ADMM or ISTA."""
    if job.start is not None:
        network = plain_network(load(job.start))
        assert network is not None
        network.array = job.array
        return network
    rho, beta = 1.0, default_beta(job.array, job.bins)
    if job.recipe.parameterization != "paper":
        rho, beta = default_rho(job.array), beta if job.kind in ADMM_KINDS else 0.01
    return UnfoldedNetwork(
        job.kind,
        job.array,
        job.bins,
        job.depth,
        rho=rho,
        beta=beta,
        parameterization=job.recipe.parameterization,
        normalize=job.recipe.normalize,
        name=job.kind,
    )


def choose_strategy() -> tf.distribute.Strategy:
    """Every GPU that TensorFlow sees, or else the CPU. Says which."""
    gpus = [device.name for device in tf.config.list_logical_devices("GPU")]
    logger.info("Training on %s.", ", ".join(gpus) or "the CPU")
    if not gpus and _has_nvidia_driver():
        logger.warning(
            "There is an NVIDIA driver, but TensorFlow sees no GPU. "
            'To train on it, run this in the clone: pip install ".[gpu]"'
        )
    return tf.distribute.MirroredStrategy(gpus) if len(gpus) > 1 else tf.distribute.get_strategy()


def _compile(
    network: UnfoldedNetwork, optimizer: keras.optimizers.Adam, recipe: Recipe, replicas: int
) -> None:
    # Keras cannot put the replicas' exchange of gradients inside an XLA cluster.
    xla = replicas == 1
    loss = _LOSSES[recipe.loss](
        recipe.loss_width,
        recipe.loss_per_vector,
        axes=network.array.axes,
        detection_weight=recipe.detection_weight,
    )
    network.compile(
        optimizer,
        loss,
        jit_compile=xla and network.supports_jit,
        steps_per_execution=steps_per_call(recipe),
    )
    network.train_function = train_function(network, recipe.steps)
    if xla and not network.supports_jit and network.is_plain:
        step = SplitStep(network)
        network.train_step, network.predict_step = step.train, step.predict


def _is_small(job: Job) -> bool:
    """Whether its operations are so short that XLA loses time by sharing them among threads."""
    values = job.recipe.batch_size * math.prod(shape_of(job.bins))
    is_short = KINDS[job.kind].is_circulant and values <= _MOST_VALUES_A_THREAD
    return is_short and not tf.config.list_physical_devices("GPU")


def _has_nvidia_driver() -> bool:
    return Path("/proc/driver/nvidia/version").exists() or shutil.which("nvidia-smi") is not None
