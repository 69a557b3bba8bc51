"""From the flags to an open recording, and the radar that made it."""

from argparse import Namespace

from keras_cadmm.cli.geometry import radar_in_flags
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.snapshots import SnapshotFile, open_snapshots
from keras_cadmm.inference.estimator import METHODS
from keras_cadmm.radar.captures import FrameFile, is_capture, open_recording
from keras_cadmm.radar.description import Radar, Sources, merge
from keras_cadmm.radar.settings import check_units
from keras_cadmm.radar.sources import gather


def snapshots_of(args: Namespace) -> tuple[SnapshotFile, Radar]:
    data = DataFile(args.file)
    sources = _sources(args, data)
    width = len(sources.first("positions") or ()) or None
    file = open_snapshots(data, width, args.variable, args.channel_axis, sources.picked)
    return file, merge(sources, Radar(width=file.width), f"ula{file.width}")


def frames_of(args: Namespace) -> tuple[FrameFile, Radar]:
    data = DataFile(args.file)
    sources = _sources(args, None if is_capture(args.file) else data)
    file = open_recording(data, sources, args.axes, args.variable)
    shape = Radar(width=file.channels, transmitters=file.transmitters)
    radar = merge(sources, shape, f"ula{file.channels}", frames=True)
    if radar.chirp:
        check_units(str(args.chirp), radar.chirp, file.chirp_samples)
    return file, radar


def _sources(args: Namespace, data: DataFile | None) -> Sources:
    flags = vars(args)
    return gather(
        radar_in_flags(args),
        args.channels or (),
        data=data,
        calibration=flags.get("calibration"),
        settings=flags.get("chirp"),
        models=[] if flags.get("model") in (None, *METHODS) else [args.model],
    )
