"""What keeps any verb from writing over one of its inputs."""

from argparse import Namespace

from keras_cadmm._overwriting import check_outputs
from keras_cadmm.description.inputs import files_read

WRITTEN = ("rows_file", "out", "plot", "spectrum")


def protect_inputs(args: Namespace) -> None:
    given = {name: value for name, value in vars(args).items() if value is not None}
    outputs = [(name, given[name]) for name in WRITTEN if name in given]
    inside_out = given["written"](args) if "written" in given else []
    check_outputs([*outputs, *(("out", path) for path in inside_out)], files_read(given))
