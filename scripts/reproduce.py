import sys

from keras_cadmm.cli import main

sys.exit(main(["reproduce", *sys.argv[1:]]))
