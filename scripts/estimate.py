import sys

from keras_cadmm.__main__ import run

sys.exit(run("estimate"))
