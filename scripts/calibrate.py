import sys

from keras_cadmm.cli import main

sys.exit(main(["calibrate", *sys.argv[1:]]))
