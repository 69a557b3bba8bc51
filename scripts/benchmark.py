import sys

from keras_cadmm.cli import main

sys.exit(main(["benchmark", *sys.argv[1:]]))
