import sys

from keras_cadmm.cli import main

sys.exit(main(["info", *sys.argv[1:]]))
