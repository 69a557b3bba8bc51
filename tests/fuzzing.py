"""The readers under fuzzing: any bytes give a result or InputError, in bounded time and memory.

`test_fuzzing.py` mutates the seeds with hypothesis. For a coverage-guided run, with atheris:

    python -m tests.fuzzing READER CORPUS_FOLDER -max_total_time=600
"""

import contextlib
import io
import json
import logging
import re
import shutil
import struct
import sys
import tarfile
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import scipy.io

if __name__ == "__main__":
    import atheris

    imports = atheris.instrument_imports(include=["keras_cadmm"])
else:
    imports = contextlib.nullcontext()
with imports:
    import keras_cadmm.files.hdf5  # noqa: F401  so that atheris sees it
    from keras_cadmm import Estimator, InputError, radar
    from keras_cadmm.description.board import board_file
    from keras_cadmm.description.geometry_options import radar_in_options
    from keras_cadmm.description.options import Options
    from keras_cadmm.files.containers import DataFile
    from keras_cadmm.files.snapshots import open_covariances
    from keras_cadmm.files.velocities import read_velocities
    from keras_cadmm.files.wave import open_waves
    from keras_cadmm.radar.overview import overview
from tests import hardware as hw

FIXTURES = Path(__file__).with_name("fixtures")
SWITCHES = ("q_first", "real", "offset_binary", "reordered", "interleaved", "swizzled")
Y = np.array([[1 + 2j, 3 - 4j, 5j], [6, 7j, -8]])
PROFILE = (
    b"""channelCfg 15 5 0
adcCfg 2 1
adcbufCfg -1 0 1 1 1
profileCfg 0 77 20 6 40 0 0 50 1 128 4000 0 0 30
chirpCfg 0 0 0 0 0 0 0 1
chirpCfg 1 1 0 0 0 0 0 4
frameCfg 0 1 32 0 50 1 0
compRangeBiasAndRxChanPhase 0.1"""
    + b" 1 0" * 12
    + b"\n"
)
SWEEP = hw.Sweep([1, 3], 77e9, 30e12, 4e6, 128, 32, 60e-6)
SUBFRAMES = b"""dfeDataOutputMode 3
advFrameCfg 2 0 0 1 0
subFrameCfg 0 0 0 2 16 5 0 2 1 20
subFrameCfg 1 0 1 1 8 5 0 1 1 20
lvdsStreamCfg -1 1 1 0
adcbufCfg 1 0 1 1 0
antGeometry0 0 -1 -2 -3 -4 -5 -6 -7
antGeometry1 0 0 0 0 0 0 0 0
antPhaseRot 1 -1 1 1 1 1 1 1 1 1 1 1
sensorPosition 2 0 15
"""
LOW_POWER = b"""channelCfg 7 3 0
chirpComnCfg 20 0 0 128 4 30 0
chirpTimingCfg 6 25 0 40 60
frameCfg 2 0 200 32 100 0
adcLogging 1 0 2 0 0
antGeometryCfg 0 0 1 1 0 2 0 1 1 2 0 3 2.418 2.418
aoaFovCfg -60 60 -40 40
"""


def matlab(variables, **options):
    scipy.io.savemat(stream := io.BytesIO(), variables, **options)
    return stream.getvalue()


def packets(payload, length=64):
    return b"".join(
        np.array([n + 1, length, n * length], "<u4").tobytes()
        + bytes(2)
        + payload[n * length :][:length]
        for n in range(len(payload) // length)
    )


def read_capture(path):
    """The first two bytes choose the settings."""
    content = path.read_bytes().ljust(2)
    path.write_bytes(content[2:])
    switches = {name: bool(content[0] >> bit & 1) for bit, name in enumerate(SWITCHES)}
    capture = radar.Capture(16, 2, 1 + content[1] % 4, lanes=2 + (content[1] >> 1 & 2), **switches)
    for frame in radar.open_frames(path, capture=replace(capture, bits=16 - (content[1] >> 2 & 2))):
        assert frame.shape == (2, capture.receivers, 16) and np.isfinite(frame).all()


def read_snapshots(path):
    with contextlib.suppress(InputError):
        assert radar.read_snapshots(path).ndim == 2
    assert radar.read_snapshots(path, 3).shape[1] == 3


def read_calibration(path):
    gains = radar.read_calibration(path)
    assert np.isfinite(gains).all() and gains.all()


def read_sound(path):
    for width, frequency_hz in ((None, 2000), (2, None)):
        file = open_waves([path], width, frequency_hz)
        assert sum(map(len, file.blocks())) == len(file)


def read_geometry(keyword):
    return lambda path: radar_in_options(Options.among({keyword: path}))


def read_description(keyword):
    """As `info` does: the file is also merged into a radar, and drawn."""
    return lambda path: overview([], Options.among({keyword: path}), None, None)


def read_frames(source, **options):
    frames = list(radar.Recording(source, **options))
    assert len({frame.shape for frame in frames}) <= 1 and all(f.ndim == 3 for f in frames)


def read_pipe(path):
    """Its first byte says whether there are settings, which a capture's words need."""
    content = path.read_bytes().ljust(1)
    capture = radar.Capture(16, 2, 2) if content[0] & 1 else None
    read_frames(io.BytesIO(content[1:]), capture=capture)


def read_cascade_index(path):
    for chip in ("master", "slave1"):
        (path.parent / f"{chip}_0000_data.bin").write_bytes(WORDS)
    files = sorted(path.parent.glob("*_0000_data.bin"))
    read_frames(files, capture=radar.Capture(16, 2, 8, reordered=True, interleaved=True))


def read_covariances(path):
    file = open_covariances(DataFile(path), None, None)
    assert all(r.shape[1:] == (file.width, file.width) for r in file.blocks())


def read_sigmf(path):
    path.with_suffix(".sigmf-data").write_bytes(WORDS[:48])
    read_snapshots(path)


def read_model(path):
    for name in ("weights.npz", "start.npz"):
        shutil.copyfile(MODEL / name, path.with_name(name))
    estimator = Estimator.load(path.parent, "kernel")
    assert estimator.estimate(np.ones(estimator.array.size, complex)).valid


def npy(*arrays):
    stream = io.BytesIO()
    for array in arrays:
        np.save(stream, array)
    return stream.getvalue()


def npz(save=np.savez, **arrays):
    save(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def hdf5(**arrays):
    with h5py.File(stream := io.BytesIO(), "w") as file:
        file.update(arrays)
    return stream.getvalue()


def sigmf(datatype, captures=({"core:sample_start": 0},), **more):
    fields = {"core:datatype": datatype, "core:num_channels": 3, "core:version": "1.0.0"} | more
    annotations = [{"core:sample_start": 1, "core:sample_count": 2}]
    return json.dumps({"global": fields, "captures": captures, "annotations": annotations}).encode()


def archive(*receivers, collection=None):
    members = {} if collection is None else {"all.sigmf-collection": collection}
    for name, meta in zip("abc", receivers, strict=False):
        members |= {f"{name}/{name}.sigmf-meta": meta, f"{name}/{name}.sigmf-data": WORDS[:48]}
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w") as file:
        for name, content in members.items():
            (member := tarfile.TarInfo(name)).size = len(content)
            file.addfile(member, io.BytesIO(content))
    return stream.getvalue().rstrip(b"\0") + bytes(1024)


def hdf5_with_unit(values):
    with h5py.File(stream := io.BytesIO(), "w") as file:
        file.create_dataset("xyz", data=values).attrs["units"] = "wavelengths"
        file["channel"] = [2, 0, 1]
    return stream.getvalue()


def sound(dtype):
    scipy.io.wavfile.write(stream := io.BytesIO(), 8000, np.ones((70, 4), dtype))
    return stream.getvalue()


ANGLES = np.arange(-20, 21, 5)
TABLE = np.exp(1j * np.outer(np.radians(ANGLES), [0, 3, 7]))
NESTED = {"c": np.array([[Y, "a"]], object), "s": {"t": "ab", "re": Y.real, "im": Y.imag}}
WORDS = np.random.default_rng(0).integers(-99, 99, 512).astype("<i2").tobytes()
HEADERS = hw.over_two_lanes(
    2 * (2 * (hw.lvds_header(64) + WORDS[:64]) + hw.lvds_header(8, (0x0CC9, 0x09CC)) + WORDS[:8])
)
CALIBRATION = {"format_version": 2, "width": 3, "channels": [0, 2, 1], "positions": [0, 1, 3]}
CALIBRATION |= {"spacing": 0.5, "conjugate": False, "array_error": 0.01, "beat_offsets": [0, 0, 0]}
CUBE = np.frombuffer(WORDS, "<i2")[:256].reshape(2, 2, 2, 16, 2) @ np.array([1, 1j], "F")
MODEL = FIXTURES.parent.parent / "saved_models/cadmm-sla30/1"
RECORD = json.loads((MODEL / "model.json").read_bytes())
RECORD = {name: value for name, value in RECORD.items() if name not in ("training", "scores")}
SHAPE = {"start_frequency_Hz": 58e9, "end_frequency_Hz": 63e9, "sample_rate_Hz": 2e6}
SHAPE |= {"num_samples_per_chirp": 64, "num_chirps_per_frame": 16, "chirp_repetition_time_s": 5e-4}
SHAPE |= {"frame_repetition_time_s": 0.1, "rx_antennas": [1, 2, 3], "tx_antennas": [1]}
SETTINGS = [
    PROFILE,
    PROFILE + SUBFRAMES,
    LOW_POWER,
    hw.studio_log(*hw.studio_calls(SWEEP)).encode(),
    json.dumps(hw.studio_json(SWEEP)).encode(),
    json.dumps({"device_config": {"fmcw_single_shape": SHAPE}}).encode(),
    (FIXTURES / "released-radar.toml").read_bytes(),
]
CASCADE = {"calibResult": {"PeakValMat": Y, "RangeMat": [[9, 8, 9], [7, 9, 9]], "Rx_fft": Y}}
CASCADE |= {"params": {"Slope_MHzperus": 79.0, "Sampling_Rate_sps": 8e6}}
SEGMENTS = [
    {"core:sample_start": start, "core:header_bytes": 4, "spatial:phase_offset": 10.5}
    for start in (100, 103)
]
NOT_CONFORMING = {"core:offset": 100, "core:trailing_bytes": 4, "core:sample_rate": 1e6}
NOT_CONFORMING["core:extensions"] = [{"name": "spatial", "version": "1.0.0", "optional": False}]
RECEIVERS = [
    sigmf("ci8", **{"core:num_channels": 1, "spatial:channel_index": m}) for m in (2, 0, 1)
]
STREAMS = json.dumps({"collection": {"core:streams": [{"name": name} for name in "abc"]}}).encode()
READERS = {
    "text": (
        read_snapshots,
        "y.csv",
        [
            b"# run\nch0,ch1,ch2\n1+2j,3-4j,5j\n6,7j,-8\n",
            b"snapshot;channel;real;imag\n0;1;3,5;-4\n0;0;1;2\n0;2;0;5\n",
            b"rx\ttx\tmag_db\tphase_deg\nrx1\t0\t3\t90\nrx2\t0\t1\t2\nrx3\t0\t0\t5\n",
            ",0,1,2\n0,(1+2j),(3-4j),5j\n".encode("utf-16"),
            b"1 2 3 -4 0 5\n6 0 0 7 -8 0\n",
            b'"a\nre",a_im,b_re,b_im\nV,V,V,V\n"1,234.5",2,3,4\n5,6,7,8.5\nTotal,8,10,12.5\n',
        ],
    ),
    "matlab": (
        read_snapshots,
        "y.mat",
        [
            matlab({"y": Y}),
            matlab({"y": Y, "t": "ab"}, format="4"),
            matlab(NESTED),
            matlab(NESTED, do_compression=True),
        ],
    ),
    "captures": (
        read_capture,
        "adc.bin",
        [b"\0\3" + WORDS, b"\2\7" + WORDS, b"\0\1" + packets(WORDS), b"\0\0" + HEADERS],
    ),
    "settings": (radar.read_settings, "radar.cfg", SETTINGS),
    "info": (read_description("chirp"), "radar.cfg", SETTINGS),
    "board": (
        read_description("board"),
        "board.toml",
        [(FIXTURES / "released-board.toml").read_bytes(), board_file("awr2944evm").read_bytes()],
    ),
    "cubes": (
        read_frames,
        "cube.dat",
        [npy(CUBE), npz(np.savez_compressed, cube=CUBE[0].real), hdf5(cube=CUBE)],
    ),
    "pipes": (
        read_pipe,
        "pipe",
        [
            *(b"\0" + content for content in (npy(CUBE), npy(*CUBE), npz(cube=CUBE))),
            *(b"\1" + content for content in (WORDS, packets(WORDS))),
        ],
    ),
    "cascade index": (
        read_cascade_index,
        "master_0000_idx.bin",
        [struct.pack("<12xIQ", frames, 512 * frames) for frames in (1, 2)],
    ),
    "covariances": (
        read_covariances,
        "r.dat",
        [npy(Y.T @ Y.conj()), matlab({"r": np.stack([Y.T @ Y.conj()] * 2, -1)}), b"1,2j\n-2j,5\n"],
    ),
    "sigmf": (
        read_sigmf,
        "y.sigmf-meta",
        [sigmf("ci16_le"), sigmf("cu8"), sigmf("ci8", SEGMENTS, **NOT_CONFORMING)],
    ),
    "sigmf archive": (
        read_snapshots,
        "y.sigmf",
        [archive(sigmf("ci16_le")), archive(*RECEIVERS), archive(*RECEIVERS, collection=STREAMS)],
    ),
    "raw": (read_snapshots, "y.cs16", [WORDS[:48], WORDS[:50]]),
    "npy": (
        read_snapshots,
        "y.npy",
        [npy(Y), npy(Y, Y[:1], Y), npz(y=Y, channel=[2, 0, 1], unit="V")],
    ),
    "model": (
        read_model,
        "model.json",
        [json.dumps(RECORD | {"conjugate": flag, "history": []}).encode() for flag in (0, 1)],
    ),
    "sound": (read_sound, "a.wav", [sound("i2"), sound("f4"), sound("u1")]),
    "coordinates": (
        read_geometry("coordinates"),
        "p.dat",
        [
            b"mic,x,y\na,0,0.4\nb,0.3,0\nc,-1,2\n",
            b"0 0.4 1.1 2\n",
            matlab({"xyz": Y.real.T, "units": "lambda"}),
            b"# in wavelengths\nchannel;x (wl);y\nrx2;0;0,4\nrx0;0,3;0\nrx1;-1;2\n",
            b",mic2,mic1,mic3\ny,0,0.4,1\nx,0.3,0,2\n",
            hdf5_with_unit(np.array([[0, 1], [1, 0], [2, 2]])),
        ],
    ),
    "response": (
        read_geometry("response"),
        "t.dat",
        [
            matlab({"angle": ANGLES, "response": TABLE}),
            (
                ",phi,a0,a1,a2\n-,deg,V,V,V\n"
                + "".join(
                    f"{n},{ANGLES[n]},{','.join(f'{v:.3f}' for v in row)}\n"
                    for n, row in enumerate(TABLE)
                )
            ).encode(),
            "".join(
                f"{a},{','.join(f'{v:.3f}' for v in row)}\n"
                for a, row in zip(ANGLES, TABLE, strict=True)
            ).encode(),
        ],
    ),
    "velocities": (
        lambda path: read_velocities(str(path)),
        "v.dat",
        [
            b"frame,right,ahead (km/h)\n0,0,72\n1,,70.5\n",
            b"0 20 0\n0.1 19 0\n",
            matlab({"velocity": Y.real, "units": "m/s"}),
            npz(vx=[0, 1], vy=[20, 21], frame=[0, 2]),
        ],
    ),
    "calibration": (
        read_calibration,
        "gains.txt",
        [
            json.dumps(CALIBRATION | {"gains": [[1, 0], [0, 1], [2, 2]]}).encode(),
            PROFILE,
            b"+--+\n",
            b"1,-1\n-1,1\n",
            b"real,imag\n1,0\n0,1\n",
            matlab(CASCADE),
        ],
    ),
}


PYTHONS_WORDS = re.compile(
    r"Error\(|Errno|__init__|NoneType|object (is|has)|out of range|operand|could not convert"
    r"|invalid literal|to unpack|codec|Expecting|buffer size|cannot reshape"
)
# Their errors name a stream, a folder, the files beside the damaged one, or a merged value.
WITHOUT_A_NAME = ("pipes", "model", "cascade index", "info")


def survives(reader, content, folder):
    read, name, _ = READERS[reader]
    (folder / name).write_bytes(content)
    try:
        with warnings.catch_warnings(action="error"):
            warnings.filterwarnings("ignore", ".*created on Python 2")  # a hint of NumPy's
            read(folder / name)
    except InputError as error:
        pythons = PYTHONS_WORDS.search(str(error))
        assert not pythons or pythons[0].encode() in content.replace(b"\0", b""), error
        assert reader in WITHOUT_A_NAME or name in str(error) or "the board " in str(error), error
        return False
    return True


if __name__ == "__main__":
    reader, corpus = sys.argv[1], Path(sys.argv[2])
    corpus.mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(READERS[reader][2]):
        (corpus / f"seed-{index}").write_bytes(seed)
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        limits = ["-timeout=10", "-rss_limit_mb=1000", "-malloc_limit_mb=500"]
        atheris.Setup(
            [sys.argv[0], *limits, *sys.argv[2:]],
            lambda content: survives(reader, content, Path(folder)),
        )
        atheris.Fuzz()
