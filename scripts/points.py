import sys

from keras_cadmm.cli import main

sys.exit(main(["points", *sys.argv[1:]]))
