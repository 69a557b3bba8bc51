"""A circulant network's spectrum in real arithmetic, from `iq` `[batch, M, 2]`.

Inside, a complex vector is `[2, length, batch]`: the real parts, and then the imaginary ones. The
layers flatten that to `[2, length * batch]`, because a short last axis is slow.
"""

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.export.real_fft import RealFFT
from keras_cadmm.export.real_graph import Value, constant, graph_input
from keras_cadmm.geometry.grid import placement, shape_of
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.weights import KINDS, NEIGHBOURS, FrozenWeights

_SMALLEST_SAMPLE = 1e-36  # a row below this counts as all zero
_SMALLEST_BETA = 1e-18  # stands for a beta of 0, which would give 0 / 0 in an empty bin


def spectrum_graph(model: InferenceModel, format_name: str) -> Value:
    """The graph's output, `[batch, N, 2]` or `[batch, Nx, Nz, 2]`."""
    weights = model.weights
    if not isinstance(weights, FrozenWeights) or not KINDS[weights.kind].is_circulant:
        got = weights.kind if isinstance(weights, FrozenWeights) else weights
        raise InputError(
            f"model: {format_name} holds cadmm, chadmm and radmm, got {got}. "
            "Export it as a SavedModel."
        )
    y = _without_invalid_rows(graph_input(model.array.size, 2).transpose(2, 1, 0))
    y = _calibrated(y, model)
    if weights.normalize:
        # Dividing by the largest part first keeps the squares inside float32's range.
        largest = abs(y).max(0, 1).at_least(_SMALLEST_SAMPLE)
        y = y / largest
        rms = ((y * y).sum(0, 1) / model.array.size).sqrt()
        spectrum = _layers(y / rms.at_least(_SMALLEST_SAMPLE), weights) * (rms * largest)
    else:
        spectrum = _layers(y, weights)
    # The runtimes are slow at reversing three axes in one step.
    pairs = spectrum.transpose(1, 0, 2).reshape(2 * model.bins, -1).transpose(1, 0)
    return pairs.reshape(-1, *shape_of(weights.grid_size), 2)


def _without_invalid_rows(y: Value) -> Value:
    """A snapshot with NaN or Inf becomes zeros."""
    is_finite = abs(y) < np.inf
    has_fault = is_finite.where(0, 1).max(0, 1)
    return is_finite.where(y, 0) * (constant(1) - has_fault)


def _calibrated(y: Value, model: InferenceModel) -> Value:
    if model.correction is not None:
        real, imag = model.correction.real[:, None], model.correction.imag[:, None]
        swapped = y[np.array([1, 0])]
        y = y * [real, real] + swapped * [-imag, imag]
    return y * [[[1]], [[-1]]] if model.conjugate else y


def _layers(y: Value, weights: FrozenWeights) -> Value:
    """The spectrum of scaled and calibrated snapshots.

    The input of each layer's circulant operator C is multiplied by rho, and its gains are divided
    by rho. So all layers can add the same data.
    """
    fft = RealFFT(shape_of(weights.grid_size))
    data = _placed(y, weights, fft)
    layers = _reweighted_layers if KINDS[weights.kind].reweights else _plain_layers
    return layers(data, weights, fft).reshape(2, fft.bins.size, -1)


def _plain_layers(data: Value, weights: FrozenWeights, fft: RealFFT) -> Value:
    """With r = u - z, the part that the threshold takes, a layer gives C (u - 2 r + data) + r."""
    assert weights.rho is not None
    u = fft.inverse(data, weights.operators[0] / weights.rho[0])
    for layer in range(1, weights.depth):
        gains, rho = weights.operators[layer], weights.rho[layer]
        taken = _share_taken(_power(u), weights.beta[layer])
        reflected = u * (taken * (-2 * rho) + rho)
        u = fft.inverse(fft.forward(reflected) + data, gains / rho) + u * taken
    return u * _share_kept(_power(u), weights.beta[-1])


def _reweighted_layers(data: Value, weights: FrozenWeights, fft: RealFFT) -> Value:
    """RADMM-Net, as `networks.reweighted` describes it."""
    assert weights.rho is not None and weights.steps is not None
    assert weights.neighbour_weights is not None
    neighbours = _Neighbours(weights.grid_size, fft.bins.shape[1])
    u = fft.inverse(data, weights.steps[0, 0] * weights.operators[0] / weights.rho[0])
    u_last = magnitude = None
    for layer in range(1, weights.depth + 1):
        power = weighted = _power(u)
        if magnitude is not None:
            support = neighbours.sum(magnitude, weights.neighbour_weights[layer]) + 1
            weighted = power * (support * support)
        kept = _share_kept(weighted, weights.beta[layer])
        if layer == weights.depth:
            break
        rho, (relaxation, momentum) = weights.rho[layer], weights.steps[layer]
        reflected = u * (kept * (2 * rho) - rho)
        carried = u * (kept * -relaxation + (1 + momentum))
        if u_last is not None:
            carried = carried - u_last * momentum
        gains = relaxation * weights.operators[layer] / rho
        u, u_last = fft.inverse(fft.forward(reflected) + data, gains) + carried, u
        magnitude = kept * power.sqrt()
    return u * kept


class _Neighbours:
    """Weighted sums over each bin's neighbours, as a banded product on blocks of bins."""

    def __init__(self, size: int, block: int) -> None:
        place = np.arange(-NEIGHBOURS, block + NEIGHBOURS)
        self._size = size
        self._windows = (np.arange(0, size, block)[:, None] + place) % size
        self._distance = np.minimum(np.abs(place - np.arange(block)[:, None]), NEIGHBOURS + 1)

    def sum(self, level: Value, weights: np.ndarray) -> Value:
        """Of `level` `[1, N * batch]`, with a weight for each distance."""
        band = constant(np.append(weights, 0)[self._distance])
        return (band @ level.reshape(self._size, -1)[self._windows]).reshape(1, -1)


def _placed(y: Value, weights: FrozenWeights, fft: RealFFT) -> Value:
    """A^H y as the blocks of `fft`. Its FFT has each channel in its bin, and 0 elsewhere."""
    channels = weights.array.size
    bins, factors = placement(weights.array.lattice, shape_of(weights.grid_size))
    rows, terms, waiting = y.reshape(2 * channels, -1), [], np.arange(channels)
    while len(waiting):  # channels at one position share a bin, and so need a term each
        first = waiting[np.unique(bins[waiting], return_index=True)[1]]
        channel, factor = np.zeros(fft.bins.size, int), np.zeros(fft.bins.size)
        channel[bins[first]], factor[bins[first]] = first, factors[first]
        source = np.concatenate([channel[fft.bins], channels + channel[fft.bins]], -1)
        terms.append(rows[source] * np.tile(factor[fft.bins], 2)[..., None])
        waiting = np.setdiff1d(waiting, first)
    return fft.from_frequencies(sum(terms[1:], terms[0]))


def _power(u: Value) -> Value:
    """|u|^2. A matrix product adds the two parts several times as fast as a reduction does."""
    return constant([[1, 1]]) @ (u * u)


def _share_taken(power: Value, beta: float) -> Value:
    """The share of a value that the soft threshold takes away: min(beta / |u|, 1)."""
    beta = max(beta, _SMALLEST_BETA)
    return constant(beta) / power.sqrt().at_least(beta)


def _share_kept(power: Value, beta: float) -> Value:
    return constant(1) - _share_taken(power, beta)
