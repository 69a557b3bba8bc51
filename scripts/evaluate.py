import sys

from keras_cadmm.cli import main

sys.exit(main(["evaluate", *sys.argv[1:]]))
