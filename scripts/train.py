import sys

from keras_cadmm.cli import main

sys.exit(main(["train", *sys.argv[1:]]))
