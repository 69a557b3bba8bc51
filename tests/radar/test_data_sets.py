"""The manual's recipes for public data sets, on simulated files of each set's layout."""

import json
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from tests import hardware as hw
from tests.hardware import HARDWARE, LIGHT, Hardware, Sweep, check_points, record
from tests.radar.divided_frames import scene
from tests.radar.short_recording import rows_of
from tests.support import ROOT, noise

PAGE = (ROOT / "docs/data-sets.md").read_text()


@pytest.fixture(autouse=True)
def no_recipe_is_doubted(cli, caplog):
    """`cli` gives each test a temporary folder."""
    yield
    assert not [r.message for r in caplog.get_records("call") if "will be wrong" in r.message]


def recordings_of(name, **namespace):
    """Run the page's first block and those under this heading. Each of those makes a recording."""
    start, *sections = re.split(r"^## ", PAGE, flags=re.M)
    (section,) = [text for text in sections if text.startswith(f"{name}\n")]
    recordings = []
    for code in re.findall(r"^```python\n(.*?)^```$", start + section, re.M | re.S):
        exec(code, namespace)
        recordings.append(namespace.pop("recording", None))
    return recordings[1:]


def first_rows(recording):
    return rows_of(recording.points(frames=":1"))


def written(name, data):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(data if isinstance(data, bytes) else data.encode())


def random_gains(rng, *shape, phase=np.pi):
    return np.exp(rng.normal(0, 0.1, shape) + 1j * rng.uniform(-phase, phase, shape))


def test_radial():
    rng, azimuths = np.random.default_rng(0), np.linspace(-75, 75, 751)
    gains, across, up = random_gains(rng, 192), np.arange(192) / 2, rng.random(192)

    def response(azimuth_deg, elevation_deg=0):
        sines = np.sin(np.radians([azimuth_deg, elevation_deg]))
        return gains * np.exp(2j * np.pi * (sines[0] * across + sines[1] * up))

    signal = [[response(a, e).conj() for e in range(-5, 6)] for a in azimuths]
    table = {"Signal": np.swapaxes(signal, 1, 2), "Azimuth_table": azimuths}
    np.save("CalibrationTable.npy", table)

    truth = np.array([[20.3, -7.7, -31.2], [61.0, 0, 4.6], [88.8, 11.2, 18.3]])  # m, m/s, degrees
    chirp, adc = np.arange(256), 10 * noise(rng, 512, 256, 16)
    codes = np.exp(2j * np.pi * np.outer(chirp, [0, *range(5, 16)]) / 16)
    for range_m, speed, azimuth in truth:
        slow = np.exp(2j * np.pi * speed / 0.1 * chirp / 256)[:, None]
        fast = np.exp(2j * np.pi * range_m / 103 * np.arange(512))[:, None, None]
        adc += fast * (slow * codes @ response(azimuth).reshape(12, 16))
    windows = np.outer(np.hamming(512), np.hamming(256))[..., None]
    Path("radar_FFT").mkdir()
    np.save("radar_FFT/fft_000018.npy", np.fft.fft2(adc * windows, axes=(0, 1)).astype("F"))

    class SyncReader(list):
        GetSensorData = list.__getitem__

    sample = {}
    for chip, part in zip((3, 0, 1, 2), np.split(adc, 4, 2), strict=True):
        stream = part.transpose(0, 2, 1).ravel("F")  # samples fastest, then receivers, then chirps
        sample[f"radar_ch{chip}"] = {"data": np.frombuffer(hw.pairs(stream), "<i2")}

    recordings = recordings_of("RADIal", reader=SyncReader([sample]))
    assert len(recordings) == 2
    for rows in map(first_rows, recordings):
        found = [[row[key] for key in ("range_m", "speed_m_per_s", "angle_deg")] for row in rows]
        np.testing.assert_allclose(found, truth, atol=0.08)


def test_coloradar():
    rng, board = np.random.default_rng(0), HARDWARE["cascade"]
    sweep = Sweep([*range(1, 13)], 77e9 + 6e-6 * 79e12, 79e12, 8e6, 256, 16, 45e-6)
    gains, bins = random_gains(rng, 192), rng.integers(-1, 2, 192)
    waveform = {
        "num_rx": 16,
        "num_tx": 12,
        "num_adc_samples_per_chirp": 256,
        "num_chirps_per_frame": 16,
        "adc_sample_frequency": 8e6,
        "start_frequency": 77e9,
        "idle_time": 5e-6,
        "adc_start_time": 6e-6,
        "ramp_end_time": 40e-6,
        "frequency_slope": 79e12,
    }
    written("calib/cascade/waveform_cfg.txt", "".join(f"{k} {v}\n" for k, v in waveform.items()))
    x, z = np.reshape([board.x, board.z], (2, 12, 16))
    antennas = [f"rx {n} {x[0, n] - 11} 0" for n in rng.permutation(16)]
    antennas += [f"tx {n} {x[n, 12]} {z[n, 0]}" for n in rng.permutation(12)]
    head = ["# antenna layout", "num_rx 16", "num_tx 12", "F_design 76.8"]
    written("calib/cascade/antenna_cfg.txt", "\n".join(head + antennas))
    calibration = {
        "frequencySlope": 79e12 * 2,
        "samplingRate": 8e6,
        "frequencyCalibrationMatrix": (90 + bins).tolist(),
        "phaseCalibrationMatrix": (900 * gains).view(float).tolist(),
    }
    written("calib/cascade/phase_frequency_calib.txt", json.dumps({"antennaCalib": calibration}))

    targets = scene([150.2, 201.4], [0, 3.3], [25, -12], [4, -3], sweep)
    errors = gains[:, None] * np.exp(1j * np.pi * np.outer(bins - bins[0], np.arange(256)) / 256)
    frame = record(board, sweep, *targets).reshape(16, 192, 256) * errors
    written("cascade/adc_samples/data/frame_0.bin", hw.pairs(frame.swapaxes(0, 1)))
    (recording,) = recordings_of("ColoRadar")
    check_points(first_rows(recording), sweep, *targets)


def test_radelft():
    gains = random_gains(np.random.default_rng(0), 12, 16)
    sweep = Sweep([*range(12, 0, -1)], 77e9, 30e12, 8e6, 128, 8, 45e-6)
    board = Hardware(HARDWARE["cascade"].x, HARDWARE["cascade"].z, 76.8e9, gains.ravel(), 16)
    chips = np.split(record(board, sweep, *sweep.scene()), 4, 1)
    for name, part in zip(("master", "slave1", "slave2", "slave3"), chips, strict=True):
        written(f"RawData/{name}_0000_data.bin", 2 * hw.pairs(part.swapaxes(1, 2)))
    written("RawData/Scene2.mmwave.json", json.dumps(hw.studio_json(sweep, 4)))
    result = {"PeakValMat": 1e4 * gains, "RangeMat": np.full((12, 16), 300)}
    params = {"Slope_MHzperus": 30, "Sampling_Rate_sps": 8e6}
    scipy.io.savemat("calibrateResults_sen_calib.mat", {"calibResult": result, "params": params})
    (recording,) = recordings_of("RaDelft")
    check_points(rows_of(recording.points(frames="1:")), sweep, *sweep.scene())


def uncalibrated_frames(board, sweep):
    """Some frames of single targets, and the first one's scene."""
    rng = np.random.default_rng(0)
    gains = random_gains(rng, 12, phase=0.4)
    # No scene can show a slope of the phases, which turns all angles alike.
    used, x = np.r_[0:4, 8:12], np.array(HARDWARE[board].x)
    gains /= np.exp(1j * x * np.polyfit(x[used], np.angle(gains[used]), 1)[0])
    hardware = Hardware(x, HARDWARE[board].z, 78.5e9, gains)
    ranges = np.linspace(20, 200, 10)
    scenes = [
        scene(ranges, rng.uniform(-12, 12, 10), rng.uniform(-45, 45, 10), sweep=sweep)
        for _ in range(4)
    ]
    frames = [record(hardware, sweep, *one, seed=seed) for seed, one in enumerate(scenes)]
    return np.reshape(frames, (4, sweep.loops, 2, 4, -1)), scenes[0]


def test_raddet():
    loop_s = LIGHT / 77e9 / (2 * 64 * 0.41968)
    slope = LIGHT * 10e6 / 256 / 2 / 0.1953125
    sweep = Sweep([1, 3], 77e9 - slope * 12.8e-6, slope, 10e6, 256, 64, loop_s / 2)
    frames, targets = uncalibrated_frames("awr1843boost", sweep)
    Path("ADC").mkdir()
    for number, frame in enumerate(frames):
        np.save(f"ADC/{number:06}.npy", frame.transpose(3, 0, 2, 1))
    (recording,) = recordings_of("RADDet")
    check_points(first_rows(recording), sweep, *targets)


def test_radical():
    sweep = Sweep([1, 3], 77.7e9, 99.987e12, 9.499e6, 304, 32, 98e-6)
    frames, targets = uncalibrated_frames("iwr1443boost", sweep)
    written("indoor_human_rcs.cfg", hw.profile(sweep))
    with h5py.File("indoor.h5", "w") as file:
        file["radar"] = frames.reshape(4, 32, 8, 304)
        file["rgb"], file["depth"] = np.zeros((4, 72, 128, 3), "u1"), np.zeros((4, 72, 128), "u2")
    (recording,) = recordings_of("RaDICaL")
    check_points(first_rows(recording), sweep, *targets)
