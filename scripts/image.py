import sys

from keras_cadmm.cli import main

sys.exit(main(["image", *sys.argv[1:]]))
