"""The command line with a served model that only counts rows, for tests of what surrounds it.

The real one takes many seconds to trace, and has its own tests.
"""

import sys

from keras_cadmm.__main__ import run
from keras_cadmm._tensorflow import tf
from keras_cadmm.export import saved_model


class Counting(saved_model.Pipeline):
    def estimate(self, y, request):
        return {"count": tf.zeros_like(y[:, 0], tf.int32)}


if __name__ == "__main__":
    saved_model.Pipeline = Counting
    sys.exit(run())
