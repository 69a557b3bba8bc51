import sys

from keras_cadmm.cli import main

sys.exit(main(["estimate", *sys.argv[1:]]))
