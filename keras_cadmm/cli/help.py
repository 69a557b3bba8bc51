"""What each verb's `--help` shows besides the descriptions of its flags."""

from argparse import ArgumentParser
from typing import NamedTuple


class VerbHelp(NamedTuple):
    """The parts of a verb's help.

    Attributes:
        usage: What a first run needs. argparse's own line would list every flag.
        usual: The flags that most runs use, which are described first.
        example: The arguments of one run.
    """

    usage: str
    usual: str
    example: str


_RECORDING = "FILE... --board NAME --chirp FILE"
_DEMO = "demo.bin --board awr1843boost --chirp demo.cfg"

HELP = {
    "train": VerbHelp(
        "",
        "--model --array --board --positions --layers --steps --out --logdir",
        "--model cadmm --positions 0,1,4,6,13,14,17,19 --layers 10",
    ),
    "estimate": VerbHelp(
        "FILE...",
        "--array --positions --model --calibration --min-count --out --plot",
        "snapshots.npy --array ula8 --min-count 1 --format csv",
    ),
    "points": VerbHelp(
        _RECORDING,
        "--board --chirp --out --plot --frames --dense --calibration --ego-velocity",
        f"{_DEMO} --out scene.ply",
    ),
    "image": VerbHelp(
        f"{_RECORDING} --plot FILE",
        "--board --chirp --out --plot --frames --calibration --ego-velocity",
        f"{_DEMO} --out images.npz --plot image.png",
    ),
    "info": VerbHelp(_RECORDING, "--board --chirp --models", _DEMO),
    "calibrate": VerbHelp(
        f"{_RECORDING} (--self | --angle DEG) --out FILE",
        "--board --chirp --self --angle --out",
        f"{_DEMO} --self --out gains.json",
    ),
    "export": VerbHelp(
        "MODEL --out DIR|FILE",
        "--out --format --calibration",
        "cadmm-ula8 --calibration gains.json --out saved_models/mine",
    ),
    "simulate": VerbHelp(
        "--out FILE",
        "--out --board --frames --street --array --snr --scenes",
        "--board awr1843boost --out demo.bin",
    ),
    "evaluate": VerbHelp(
        "[MODEL...]", "--array --snr --scenes --data --out", "cadmm-ula8 nomp fft --snr 10,20,30"
    ),
    "benchmark": VerbHelp("", "--parts --model", "--parts compare,live"),
    "reproduce": VerbHelp("", "--out --quick", "--quick"),
}


def usage_of(verb: str) -> str:
    return " ".join(filter(None, ["%(prog)s", HELP[verb].usage, "[options]"]))


def arrange(parser: ArgumentParser, verb: str, takes_a_model: bool) -> None:
    """Put the verb's usual flags first, after its positional arguments, and its example last."""
    usual = [parser._option_string_actions[flag] for flag in HELP[verb].usual.split()]
    groups = parser._action_groups
    for group in groups:
        group._group_actions[:] = [action for action in group._group_actions if action not in usual]
    groups[1].title = "more options"
    parser.add_argument_group("usual options")._group_actions.extend(usual)
    groups.insert(1, groups.pop())
    models = "`keras-cadmm info --models` lists the shipped models.\n\n" if takes_a_model else ""
    parser.epilog = f"{models}example:\n  keras-cadmm {verb} {HELP[verb].example}"
