import sys

from keras_cadmm.cli import main

sys.exit(main(["export", *sys.argv[1:]]))
