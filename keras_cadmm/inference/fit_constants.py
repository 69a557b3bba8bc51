"""The constants of the fit and the search. The kernel has the same ones, and a test compares them.

Snapshots have unit power here, and energies are means over the channels. The values were chosen on
simulated scenes from seeds that no test or published score uses.
"""

from typing import Any

from keras_cadmm.geometry.array import Array

# Peaks of the network's spectrum below this do not start a target.
WEAKEST_START = 0.045
# The residual's spectrum is boosted near fitted targets, by at most the inverse of this.
SMALLEST_REACH = 0.35

# The variance of a Gaussian prior on each amplitude. It makes large targets that cancel each other
# expensive in proportion to the noise, and leaves noise-free input alone.
AMPLITUDE_PRIOR = 0.5
# The prior's weight before there is a noise estimate, and the least that keeps float32 stable.
FIRST_RIDGE = 1e-3
SMALLEST_RIDGE = 1e-6
# Added to the diagonal of the Gauss-Newton system.
DAMPING = 1e-6
# In beamwidths. A longer step is shortened as a whole, so that it keeps its direction.
LONGEST_STEP = 0.4
# A fit has settled when a step would gain less than this many noise variances.
TOLERANCE = 0.1

# The work for a snapshot is at most (max_targets + EXTRA_MOVES) fits of MAX_ITERATIONS evaluations.
MAX_ITERATIONS = 10
EXTRA_MOVES = 8
# Targets added past the best fit, since two weak ones can hide each other.
LOOK_AHEAD = 2
# The residual's peak is fitted if it reaches this share of the threshold.
PROMISING = 0.7
# Dropping a target is tried, with the others refitted, if it is worth less than this many
# thresholds, or if any two targets are inside one beamwidth.
DOUBTFUL = 3.0
# A fit replaces another with as many targets if it costs this much less.
SMALLEST_SWAP = 0.01
# With no network, equal targets mask each other at the start. So while the best fit leaves more
# than BLIND_RESIDUAL, targets are added whatever they gain: at effort 0 or on a plane, up to
# BLIND_TARGETS.
BLIND_TARGETS = 6
BLIND_RESIDUAL = 0.25

# The wider search runs a beam up to three times. Each keeps this share of the most targets from the
# best fit so far, and has this share of the effort as its width. On an array without holes, whose
# sidelobes mislead no search, only the first is run.
STAGE_KEPT = (0.9, 0.5, 0.0)
STAGE_WIDTH = (0.01, 0.3, 1.0)
# For each fit that a beam keeps, it tries this many, with one step each. They are ranked by their
# residual less STEP_SHARE of what the next step promises.
CHILDREN = 1.5
STEP_SHARE = 0.8
# Two fits are one if their targets are within this many beamwidths of each other.
SAME_PLACE = 0.3
# A beam's best fit is searched from if it would win with this share less of a residual.
HOPE = 0.1
# With the noise given, a fit is at its level up to this many standard deviations.
NOISE_DEVIATIONS = 1.5
# With the noise unknown, a fit is good if it is significant and leaves under QUIET, or if its
# evidence would pay for CLEAR more targets.
QUIET = 0.02
CLEAR = 2.0
# A beam then takes the snapshot for noise once it is HOPELESS nats behind the best fit, times the
# array's sparseness or at least 2: the higher the sidelobes, the longer a true scene looks like
# noise. On a plane, where a beam is dearer, it is always 2. The widest beam is run only if the one
# before came within NEAR of that.
HOPELESS = 8.0
NEAR = 0.7
# On a plane with the noise unknown, only a fit of CROWD targets or more is searched more widely.
CROWD = 3
# On a plane, a few raised channels give sidelobes nearly as high as the beam. A target that is
# fitted on one gathers twins: others whose steering vectors correlate with its own by TWINS. Before
# any other beam, one with TWIN_WIDTH of the effort replaces all twins, with the rest in place.
TWINS = 0.4
TWIN_WIDTH = 0.4
TWIN_ROUNDS = 3
# With two angles, noise has more ways to split one target in two, which spoils its direction. So a
# pair within SPLIT_BEAMWIDTHS costs SPLIT thresholds more.
SPLIT = 0.3
SPLIT_BEAMWIDTHS = 0.5

# Channels share transmitters and receivers, so past about INDEPENDENT_CHANNELS their errors stop
# averaging out, and a bent wavefront passes for two targets inside one beamwidth. Such a pair costs
# up to CROWDING more, but never more than errors of MODEL_ERROR of its energy could explain.
CROWDING = 0.6
INDEPENDENT_CHANNELS = 30.0
MODEL_ERROR = 0.05

# An array error is only roughly known: as well as if it had been measured on this many samples.
# Thermal noise is known exactly, and makes that number larger, up to MOST_SAMPLES.
ERROR_SAMPLES = 8.0
MOST_SAMPLES = 1000.0
# About ROUND_ERROR of an array error is like noise, as what a calibration leaves is. The rest is
# mostly in the channels' phases: only MAGNITUDE_SHARE of it changes their magnitudes. A second
# target changes both alike, which tells it from the error.
ROUND_ERROR = 0.01
MAGNITUDE_SHARE = 0.15
# Where the thermal noise is not given, it may be far above the error. That counts as less likely,
# in nats, by LEAST_TRUST and by TRUST_AN_ERROR times the error: a large one is harder to exceed.
LEAST_TRUST = 6.0
TRUST_AN_ERROR = 140.0
# On a long array, all of its error may be one bend of the wavefront. So a target within
# BENT_BEAMWIDTHS of another must explain about BENT_ERRORS errors of that one's power, and costs no
# more if it explains four times that. This sets in from BENT_CHANNELS to twice as many.
BENT_CHANNELS = 12.0
BENT_ERRORS = 4.0
BENT_BEAMWIDTHS = 2.0
# Each round takes the weighed fit about 40% of the way that is left.
POLISH_ROUNDS = 4
# A fit leaves clearly too much beyond EXCESS array errors, plus the thermal noise and this many
# standard deviations of its estimate.
EXCESS = 4.0
EXCESS_DEVIATIONS = 5.0
# The least deviation, in beamwidths, of a target in a cell that is fitted no better than noise.
BLUR = 0.5

# The cost of each target too many or too few, when their number is given.
WRONG_COUNT = 100.0
# A frequency this many standard deviations past endfire still counts as endfire.
ENDFIRE_MARGIN = 3.0


def noise_samples(array: Array, targets: Any) -> Any:
    """The complex degrees of freedom that a fit leaves to the noise.

    A target takes one for its amplitude, and half of one for each angle.
    """
    return array.size - (1 + array.axes / 2) * targets
