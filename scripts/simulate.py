import sys

from keras_cadmm.cli import main

sys.exit(main(["simulate", *sys.argv[1:]]))
