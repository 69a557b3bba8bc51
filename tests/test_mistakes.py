"""Each argument of each public function, replaced by each ordinary mistake."""

import warnings

import numpy as np
import pytest

import keras_cadmm
from keras_cadmm import (
    ArbitraryArray,
    Estimator,
    InputError,
    LinearArray,
    PlanarArray,
    evaluation,
    radar,
)
from tests.support import plane_waves, python

ARRAY = LinearArray.named("ula8")
MISTAKES = {
    "a name": "ula8",
    "nothing": None,
    "a ragged list": [[1, 2], [3]],
    "too few": np.ones((3, 3)),
    "out of range": [0, 99],
    "negative": -1,
    "a fraction": 2.5,
    "empty": [],
}


def calls():
    estimator, scenes = Estimator.load("cadmm-ula8"), evaluation.simulate(ARRAY, 5, 20)
    y, found = scenes.snapshots, estimator.estimate(scenes.snapshots)
    frame = radar.simulate_frame(ARRAY, [[9, 2, 20, 1]], 16, 32, 2, 0.01)
    chirp = {
        "carrier_hz": 77e9,
        "slope_hz_per_s": 3e13,
        "sample_rate_hz": 1e7,
        "chirp_period_s": 1e-4,
    }
    options = {"backend": "kernel", "threads": 1, "calibration": np.ones(8)}
    ring = ArbitraryArray.circular(5, 0.42)
    known = dict(
        false_alarm=0.1, count=1, noise_variance=0.1, min_count=1, array_error=0.1, effort=1
    )
    truth = {"scenes": scenes, "array": ARRAY}
    radar.write_calibration("g.json", np.ones(8))
    np.save("y.npy", y), np.save("frame.npy", frame)
    recording = radar.Recording(frame, array=ARRAY, transmitters=2)
    for_frames = dict(
        frames=":1", min_range_m=1, max_range_m=20, remove_static=False, cfar_false_alarm=1e-3
    )
    return [
        (LinearArray, dict(positions=[0, 1], spacing=0.5)),
        (LinearArray.named, dict(name="ula4", spacing=0.5)),
        (LinearArray.from_metres, dict(positions_m=[0, 0.002], carrier_hz=77e9)),
        (PlanarArray, dict(positions=[(0, 0), (1, 0), (0, 1)], spacing=0.5)),
        (PlanarArray.named, dict(name="aop")),
        (ArbitraryArray, dict(positions=[0, 0.4])),
        (ArbitraryArray.circular, dict(elements=5, radius=0.42)),
        (ArbitraryArray.measured, dict(angle_deg=range(40), response=ring.response(range(40)))),
        (ring.response, dict(angle_deg=[1, 2], elevation_deg=[1, 2])),
        (
            Estimator.for_array,
            dict(array=ring, method="nomp", backend="auto", threads=1, calibration=np.ones(5)),
        ),
        (estimator.estimate, dict(y=y, joint=True, **known)),
        (estimator.estimate_covariance, dict(r=y.T @ y.conj(), snapshots=5, **known)),
        (
            evaluation.cramer_rao_bound,
            dict(
                array=ring,
                angle_deg=[[1, 20]] * 4,
                amplitude=[1, 1],
                noise_variance=[0.1] * 4,
                elevation_deg=None,
                snapshots=9,
                coherence=0.5,
            ),
        ),
        (ARRAY.frequency, dict(angle_deg=1)),
        (ARRAY.angle_deg, dict(frequency=0.1)),
        (ARRAY.steering, dict(frequency=0.1)),
        (PlanarArray.named("aop").frequency, dict(angle_deg=[1, 2], elevation_deg=[1, 2])),
        (PlanarArray.named("aop").steering, dict(frequency=[0.1, 0.2])),
        (keras_cadmm.virtual_positions, dict(transmitters=[0, 4], receivers=[0, 1])),
        (Estimator.load, dict(model="cadmm-ula8", array=ARRAY, **options)),
        (Estimator.for_array, dict(array=ARRAY, method="nomp", **options)),
        (estimator.spectrum, dict(y=y)),
        (estimator.estimate, dict(y=y, **known)),
        (
            evaluation.simulate,
            dict(
                array=ARRAY,
                count=2,
                snr_db=9,
                seed=1,
                targets=(1, 2),
                errors=evaluation.ArrayErrors(1, 1),
            ),
        ),
        (evaluation.ArrayErrors, dict(gain_db=1, phase_deg=1)),
        (scenes.spectrum, dict(grid_size=64)),
        (
            evaluation.cramer_rao_bound,
            dict(
                array=ARRAY,
                angle_deg=[[1, 20]] * 4,
                amplitude=[1, 1],
                noise_variance=[0.1] * 4,
                elevation_deg=None,
            ),
        ),
        (evaluation.score_spectra, dict(spectrum=estimator.spectrum(y), **truth)),
        (
            evaluation.score_targets,
            dict(angle_deg=found.angle_deg, amplitude=found.amplitude, **truth),
        ),
        (radar.Chirp, dict(**chirp, loop_period_s=1, turn_starts_s=(0, 1e-4), range_bias_m=0)),
        (
            radar.Capture,
            dict(
                samples=8,
                chirps=2,
                receivers=4,
                transmitters=1,
                lanes=2,
                bits=16,
                real=False,
                sending_order=[1],
                phase_codes=[[1]],
            ),
        ),
        (radar.calibrate, dict(snapshots=y, array=ARRAY, angle_deg=0, elevation_deg=0)),
        (
            radar.cfar,
            dict(power=np.ones((8, 32)), channels=2, false_alarm=0.1, guard=1, training=2),
        ),
        (
            radar.correct_doppler,
            dict(snapshots=y, doppler_bin=np.ones(5), chirps=8, transmitters=2),
        ),
        (
            radar.detect,
            dict(
                frame=frame,
                estimator=estimator,
                transmitters=2,
                channels=range(8),
                false_alarm=0.1,
                cfar_false_alarm=1e-3,
                array_error=0.1,
                effort=1,
                min_range_bin=1,
                chirp=radar.Chirp(**chirp),
                phase_codes=[[1, 1], [1, -1]],
            ),
        ),
        (
            radar.Recording,
            dict(
                source="frame.npy",
                doppler_offsets=None,
                domain="adc",
                board=None,
                chirp=radar.Chirp(**chirp),
                settings=None,
                capture=None,
                tx_order=None,
                array=None,
                positions=range(8),
                elevations=None,
                spacing=0.5,
                carrier_hz=None,
                transmitters=2,
                channels=range(8),
                conjugate=False,
                calibration="g.json",
                array_error=0.1,
                model="nomp",
                axes=None,
                variable=None,
            ),
        ),
        (radar.Recording, dict(source=frame, tx_positions=[0, 4], rx_positions=range(4))),
        (radar.Recording, dict(source=frame, board="awr1642boost", tx_order=[1, 2])),
        (
            lambda **options: list(recording.points(**options)),
            dict(
                **for_frames,
                unfold_doppler=True,
                false_alarm=0.1,
                min_count=1,
                effort=1,
                array_error=0.1,
                model="nomp",
                backend="kernel",
                threads=1,
            ),
        ),
        (recording.calibrate, dict(**for_frames, angle_deg=20, elevation_deg=0, out="i.json")),
        (radar.doppler_bins, dict(chirps=4)),
        (radar.range_doppler, dict(frame=frame)),
        (
            radar.simulate_frame,
            dict(
                array=ARRAY,
                targets=[[1, 1, 1, 1]],
                chirps=4,
                samples=8,
                transmitters=2,
                noise_variance=1,
                seed=1,
            ),
        ),
        (
            radar.open_frames,
            dict(path="frame.npy", axes="chirp,channel,sample", variable=None, capture=None),
        ),
        (radar.read_snapshots, dict(path="y.npy", channels=8, variable=None, channel_axis=1)),
        (radar.read_calibration, dict(path="g.json")),
        (radar.write_calibration, dict(path="h.json", gains=np.ones(8))),
    ]


def test_a_mistake_gives_an_input_error_or_has_a_meaning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    others = []
    for function, good in calls():
        function(**good)
        for name in good:
            for mistake, value in MISTAKES.items():
                try:
                    with warnings.catch_warnings():
                        warnings.simplefilter("error", RuntimeWarning)
                        function(**good | {name: value})
                except InputError:
                    pass
                except Exception as error:
                    others.append(f"{function.__qualname__}({name}={mistake}): {error!r}")
    assert not others, "\n".join(others)


def test_the_message_names_the_cause():
    estimator, scenes = Estimator.load("cadmm-ula8"), evaluation.simulate(ARRAY, 5, 20)
    frame, found = np.ones((8, 8, 32), complex), estimator.estimate(scenes.snapshots)
    with pytest.raises(InputError, match=r'LinearArray.named\("ula8"\)'):
        evaluation.simulate("ula8", 1, 20)
    with pytest.raises(InputError, match="unequal lengths"):
        estimator.estimate([[1j, 2j], [1j]])
    for channels in (range(1, 9), range(-1, 7)):
        with pytest.raises(InputError, match=r"channels: expected .*0 to 7"):
            radar.detect(frame, estimator, channels=channels)
    with pytest.raises(InputError, match="a row for each of 5 scenes"):
        evaluation.score_targets(found.angle_deg[:1], found.amplitude[:1], scenes, ARRAY)
    with pytest.raises(InputError, match="doppler_bin: expected one"):
        radar.correct_doppler(scenes.snapshots, [1, 2], 8, 2)


def test_real_pairs_masked_rows_and_iteration():
    estimator = Estimator.load("CADMM-ULA8")
    y = plane_waves(ARRAY, [[20, -40]] * 2, [[200, 100j]] * 2)
    pairs = np.stack([y.real, y.imag], -1)
    for given in (pairs, pairs.round().astype(np.int16), pairs.tolist()):
        assert estimator.estimate(given, count=2).angle_deg[1, :2] == pytest.approx(
            [20, -40], abs=0.1
        )
    for given in (y, pairs):
        masked = np.ma.array(given)
        masked[0, 3] = np.ma.masked
        found = estimator.estimate(masked)
        assert found.valid.tolist() == [False, True] and found.count.tolist() == [0, 2]
    first, second = found
    assert list(first) == []
    assert [target.angle_deg for target in second] == pytest.approx([20, -40], abs=0.01)
    assert [target.amplitude for target in second] == pytest.approx([200, 100j], abs=0.1)


def test_the_subpackages_need_no_import_of_their_own():
    python(
        "import keras_cadmm as k; k.radar.detect, k.evaluation.simulate; assert not hasattr(k, 'x')"
    )
