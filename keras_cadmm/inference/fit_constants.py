"""The constants of the fit. The kernel has the same ones, and a test compares them.

docs/fit.md explains the method, and measures each rule's worth. Snapshots have unit power here,
and energies are means over the channels. A nat is a factor of e in the likelihood. The values were
chosen on simulated scenes from seeds that no test or published score uses.
"""

from typing import Any

from keras_cadmm.geometry.any_array import AnyArray

# Fitting a given number of targets

# Of a Gaussian prior on each amplitude. It makes large targets that cancel each other expensive in
# proportion to the noise, and leaves noise-free input alone.
AMPLITUDE_PRIOR_VARIANCE = 0.5
# Added to the diagonals of the linear systems, and their least pivot, which keeps float32 stable.
SMALLEST_PIVOT = 1e-6
# Directions this close are not told apart: no step is longer, two fits that agree so far are one,
# and it is the least deviation of a target in a snapshot that is fitted no better than noise.
UNRESOLVED_BEAMWIDTHS = 0.4
# A step, or another fit of as many targets, must gain this much.
NEGLIGIBLE_NATS = 0.2
# The most evaluations in a fit. A search has at most max_targets more fits than this.
MAX_ITERATIONS = 10
# A fit may still gain so many times what its next step promises. If even that would not make it
# the best one, it is not evaluated again. This holds only for a hope under half of its residual.
HOPED_GAINS = 2.0

# The search

# A lower peak of the network's spectrum starts no target.
WEAKEST_START_AMPLITUDE = 0.045
# The residual's spectrum is boosted near fitted targets, by at most the inverse of this.
SMALLEST_REACH_SHARE = 0.35
# The residual's peak is fitted if it reaches this share of the threshold.
PROMISING_SHARE = 0.7
# Targets that are added past the best fit, since two weak ones can hide each other.
LOOK_AHEAD_TARGETS = 2
# A target is beyond doubt if it is worth this many thresholds. So is a fit, if it has that much
# more evidence than it needs.
CLEAR_THRESHOLDS = 2.0
# With the noise unknown, a growing fit is given up for noise once it is this far behind the best.
# Half of it saves ula8 a third of its time at 0 dB, but loses a third of its full lists at 40 dB.
ABANDON_MARGIN_NATS = 16.0
# With two angles, noise has more ways to split one target in two, which spoils its direction. So
# on a plane a fit with an unresolved pair costs this much more.
SPLIT_TARGET_NATS = 5.0

# The wider search

# A snapshot is searched more widely if it seems to hold over half of max_targets. Where neither a
# network nor the noise level tells, it is taken to hold this many, or half the effort if more.
ASSUMED_TARGETS = 6
# A network's start tells of a crowd, unless its own fit is behind the best by so many times the
# margin for giving up. Then its many peaks are those of noise.
HOPELESS_START_LAG = 1.2
# With the noise given, a fit explains a snapshot up to this many standard deviations.
EXPLAINED_DEVIATIONS = 1.0
# Without, a significant fit explains it if the noise has under this share of the power.
QUIET_NOISE_SHARE = 0.02
# A beam is followed up only if it ends within this share of the margin for giving up. The share
# rises to 1 on very sparse arrays, and at half of the greatest effort.
FOLLOW_UP_SHARE = 0.7
# On a plane, targets whose steering vectors correlate so much may sit on each other's sidelobes.
TWIN_CORRELATION = 0.4

# The errors of real arrays

# A given array error is only as well known as if it had been measured on this many samples.
ERROR_SAMPLES = 8.0
# Where only that error is given, the thermal noise may be far above it. That is this much less
# likely, and more so with the root of a large error, which is harder to exceed.
HIDDEN_NOISE_NATS = 5.3
# An array error is mostly in the channels' phases: only this share of it changes their magnitudes.
# A second target changes both alike, which tells it from the error.
MAGNITUDE_SHARE = 0.15
# But about this much of it changes both alike too, as what a calibration leaves does.
NOISELIKE_ERROR = 0.01
# Last steps of a fit, with the magnitudes and the phases each weighed by their own variance.
POLISH_ROUNDS = 2
# Channels share transmitters and receivers, so past about this many their errors stop averaging
# out, and a bent wavefront passes for two close targets.
INDEPENDENT_CHANNELS = 30.0
# With no noise or error given, a pair inside one beamwidth costs this for each further channel.
CLOSE_PAIR_NATS_A_CHANNEL = 0.6
# With the error given, a target within BENT_BEAMWIDTHS of another must explain about BENT_ERRORS
# errors of that one's power. This sets in from half of INDEPENDENT_CHANNELS on.
BENT_ERRORS = 8.0
BENT_BEAMWIDTHS = 2.0

# The report

# A snapshot is saturated if its fit leaves this many standard deviations more than the given noise.
EXCESS_DEVIATIONS = 5.0
# A frequency this many standard deviations past endfire still counts as endfire.
ENDFIRE_DEVIATIONS = 3.0


def noise_samples(array: AnyArray, targets: Any) -> Any:
    """The complex degrees of freedom that a fit leaves to the noise.

    A target takes one for its amplitude, and half of one for each angle.
    """
    return array.size - (1 + array.axes / 2) * targets
