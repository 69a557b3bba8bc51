"""Images and dense points, of frames from path delays."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_cadmm import InputError, LinearArray, PlanarArray
from keras_cadmm.radar import Recording
from keras_cadmm.radar.processing.kernel import imaging
from tests.hardware import HARDWARE, Sweep, check_points, profile, two_lanes
from tests.radar.echo_scenes import (
    BIN_M,
    BIN_M_PER_S,
    SWEEP,
    at,
    echo,
    noisy,
    recording,
    with_bursts,
)
from tests.support import noise, shared

LINE = replace(SWEEP, chirps=[1, 2])
METHODS = ["cadmm", "fft", "capon", "iaa"]


def on_a_line(chirps, sweep=LINE):
    return recording([chirps], sweep, "awr1642boost")


def line_echo(places, speeds, level, sweep=LINE):
    return echo(places, speeds, level, sweep, "awr1642boost")


def db(ratio):
    return 10 * np.log10(ratio)


def peak_of(image):
    index = np.unravel_index(image.power.argmax(), image.power.shape)
    return [axis[i] for axis, i in zip((image.range_m, image.u, image.w), index, strict=False)]


def power_near(image, place, sines=0.04):
    range_m = np.linalg.norm(place)
    rows = np.abs(image.range_m - range_m) < 1.6 * BIN_M
    return image.power[rows][:, np.abs(image.u - np.ravel(place)[0] / range_m) < sines].sum()


def check_lone(image, place, level, sweep, is_sparse=True, pixels=0.75):
    """The power of its pixel, and of the whole image; and its place, to about half a pixel."""
    assert abs(db(image.power.max() / level**2)) < 1
    assert not is_sparse or abs(db(image.power.sum() / level**2)) < 1
    range_m = np.linalg.norm(place)
    true = [range_m, *np.ravel(place)[::2] / range_m]
    steps = [sweep.bins[0], *(np.diff(a)[0] for a in (image.u, image.w) if a is not None)]
    for found, wanted, step in zip(peak_of(image), true, steps, strict=False):
        assert found == pytest.approx(wanted, abs=pixels * step)


@given(st.floats(-80, 80), st.floats(10, 115), st.floats(-15.4, 15.4), st.floats(0.7, 3.5))
@settings(max_examples=60)
def test_a_lone_target_has_its_power_at_its_place(azimuth_deg, range_bin, doppler_bin, exponent):
    place, level = at(range_bin, azimuth_deg), 10**exponent
    opened = on_a_line(noisy(line_echo(place, [doppler_bin * LINE.bins[1]], level)))
    image = next(opened.images())
    # Beyond the rounding to a pixel, allow for the Cramer-Rao bound of 8 channels. Each of the two
    # Hann windows costs a factor of 1.5 in the signal-to-noise ratio.
    snr = (level / 20) ** 2 * LINE.samples * LINE.loops / 1.5**2
    sine_std = np.sqrt(6 / (snr * 8 * (8**2 - 1))) / np.pi
    check_lone(image, place, level, LINE, pixels=0.55 + 4 * sine_std / np.diff(image.u)[0])


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize(("board", "sweep"), [("awr1642boost", LINE), ("awr1843boost", SWEEP)])
def test_so_it_has_by_the_other_methods(method, board, sweep):
    for range_bin, azimuth_deg in ((30, 0), (50.45, 23.3), (70.2, -61)):
        place = at(range_bin, azimuth_deg)
        chirps = noisy(echo(place, [0.3 * BIN_M_PER_S], 300, sweep, board))
        (image,) = recording([chirps], sweep, board).images(method=method)
        check_lone(image, place, 300, sweep, method == "iaa")


@pytest.mark.parametrize("board", HARDWARE)
def test_on_every_board(board, caplog):
    caplog.set_level(logging.DEBUG, "keras_cadmm")
    hardware = HARDWARE[board]
    count = len(hardware.x) // hardware.receivers
    sweep = Sweep([*range(count, 0, -1)], hardware.design_hz - 1e9, 60e12, 4e6, 64, 16, 45e-6)
    for direction, range_bin in (([0.52, 0.8, 0.31], 8.4), ([-0.71, 0.68, -0.2], 23.7)):
        place = np.array([direction]) / np.linalg.norm(direction) * range_bin * sweep.bins[0]
        chirps = noisy(echo(place, [5.3 * sweep.bins[1]], 300, sweep, board))
        (image,) = recording([chirps], sweep, board).images()
        check_lone(image, place, 300, sweep)
    assert "shipped model image-" in caplog.text and "untrained" not in caplog.text


def frame_of(array, frequency, range_bin=20.3):
    tone = np.exp(2j * np.pi * range_bin * np.arange(64) / 64)
    wave = np.exp(2j * np.pi * array.lattice @ np.ravel(frequency))[:, None] * tone
    return (wave + 0.03 * noise(np.random.default_rng(0), 16, *wave.shape))[None]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("array", "edge"),
    [
        (LinearArray([6, 0, 1, 4, 13, 9], 0.5), 1),
        (LinearArray(range(8), 0.3), 1),
        (LinearArray(range(8), 0.8), 0.625),
        (LinearArray([0, 2, 4, 6, 8, 10], 0.5), 0.5),
        (PlanarArray([(x, z) for x in range(4) for z in range(4) if (x + z) % 2], 0.45), 1),
    ],
    ids=range(5),
)
def test_any_array_without_settings(array, edge, method):
    sines = np.array([-0.33, 0.21])[: array.axes]
    frame = frame_of(array, sines * array.spacing)
    for conjugate in (False, True):
        data = frame_of(array, -sines * array.spacing) if conjugate else frame
        (image,) = Recording(data, array=array, conjugate=conjugate).images(method=method)
        assert image.range_m is None and (image.u[0], image.u[-1]) == pytest.approx((-edge, edge))
        row, *index = np.unravel_index(image.power.argmax(), image.power.shape)
        found = [axis[i] for axis, i in zip((image.u, image.w), index, strict=False)]
        assert image.range_bin[row] == 20 and found == pytest.approx(sines, abs=0.033)
        assert abs(db(image.power.max())) < 1


@pytest.mark.parametrize("method", METHODS)
def test_a_planar_image_holds_only_directions_that_exist(method):
    frame = noise(np.random.default_rng(0), 1, 16, 12, 16)
    (image,) = Recording(frame, array="ods").images(method=method, cfar_false_alarm=0.3)
    exists = np.hypot(image.u[:, None], image.w) <= 1 + 1e-6
    assert image.power[:, exists].any() and not image.power[:, ~exists].any()


def test_two_targets_in_one_beam_are_apart():
    places = at(40.2, 10), at(40.2, 19)
    for phase in np.exp(2j * np.pi * np.arange(4) / 4):
        opened = on_a_line(
            noisy(sum(line_echo(p, [0], 40 * c) for p, c in zip(places, (1, phase), strict=True)))
        )
        (image,) = opened.images()
        shares = [power_near(image, place) / image.power.sum() for place in places]
        assert shares == pytest.approx([0.5, 0.5], abs=0.15)


def test_a_weak_mover_beside_a_strong_reflector_keeps_its_power():
    strong, weak = at(40.2, 10), at(40.6, -30)
    chirps = line_echo(strong, [0], 1000) + line_echo(weak, [4.4 * LINE.bins[1]], 10)
    (image,) = on_a_line(noisy(chirps)).images()
    assert db(power_near(image, weak) / 100) == pytest.approx(0, abs=1)
    assert np.count_nonzero(image.power > 10) == 2


def test_a_target_that_barely_passes_the_threshold_keeps_its_power():
    chirps = line_echo(place := at(60.4, 20), [3.4 * LINE.bins[1]], 1.3)
    found = [next(on_a_line(noisy(chirps, seed)).images()) for seed in range(10)]
    assert db(np.mean([power_near(image, place, 0.1) for image in found]) / 1.3**2) > -1
    assert not next(on_a_line(noisy(0 * chirps)).images()).power.any()


def test_real_samples_give_the_near_half():
    sweep, place = replace(LINE, first_hz=60e9), at(30.3, 25)
    chirps = noisy(echo(place, [0.5], 200, sweep, "iwrl6432boost")).real + 2048
    (image,) = recording([chirps], sweep, "iwrl6432boost").images(min_range_m=3 * BIN_M)
    assert image.range_bin[[0, -1]].tolist() == [3, 63]
    check_lone(image, place, 100, sweep)


def test_a_fast_target_needs_unfolding():
    place = at(50, 15)
    opened = on_a_line(noisy(line_echo(place, [24 * LINE.bins[1]], 100)))
    check_lone(next(opened.images(unfold_doppler=True)), place, 100, LINE)
    assert power_near(next(opened.images()), place) < 0.5 * 100**2


def test_the_flags_that_choose_a_part():
    still, mover = at(30, -20), at(70.2, 40)
    opened = on_a_line(noisy(line_echo(still, [0], 100) + line_echo(mover, [2], 50)))
    check_lone(next(opened.images(remove_static=True)), mover, 50, LINE)
    check_lone(next(opened.images(min_range_m=30.8 * BIN_M)), mover, 50, LINE)
    for keywords in ({"max_range_m": 69.2 * BIN_M}, {"field_of_view": 30}):
        check_lone(image := next(opened.images(**keywords)), still, 100, LINE)
    assert image.u[[0, -1]] == pytest.approx([-0.5, 0.5], abs=0.016)


def test_a_target_just_inside_the_field_of_view_is_kept():
    azimuth, elevation = np.radians([32.9, 9.9])
    place = (
        8 * np.array([[np.sin(azimuth), np.cos(azimuth), np.tan(elevation)]]) * np.cos(elevation)
    )
    (image,) = recording([noisy(echo(place, [0], 300))]).images(field_of_view=(33, 10))
    check_lone(image, place, 300, SWEEP)


def test_a_calibration_is_applied():
    gains = np.exp(np.random.default_rng(0).normal(size=(8, 2)) @ [0.3, 2j])
    frame = noisy(line_echo(place := at(50.2, 33), [1], 300)).reshape(32, 8, 128) * gains[:, None]
    chirp = on_a_line(frame.reshape(64, 4, 128)).radar.chirp
    opened = Recording([frame], board="awr1642boost", chirp=chirp, calibration=gains)
    for method in METHODS:
        check_lone(next(opened.images(method=method)), place, 300, LINE, method == "cadmm")


def with_phase_noise(chirps):
    return chirps * np.exp(0.05j * np.random.default_rng(0).normal(size=(len(chirps), 1, 1)))


def without_a_receiver(chirps):
    return chirps * np.array([1, 0, 1, 1])[:, None]


@pytest.mark.parametrize(
    "fault",
    [
        lambda chirps: with_bursts(chirps, 0.1),
        lambda chirps: chirps + 0.03 * chirps.conj(),
        with_phase_noise,
        without_a_receiver,
    ],
    ids=["interference", "mirror", "ridge", "dead"],
)
def test_cleaning_leaves_the_target_alone(fault):
    place = at(40.3, 20)
    opened = recording([noisy(fault(echo(place, [1], 1000)))])
    (image,), (raw,) = opened.images(), opened.images(no_cleaning=True)
    check_lone(image, place, 1000, SWEEP)
    rest, raw_rest = (i.power.sum(dtype=float) - i.power.max() for i in (image, raw))
    assert rest < 0.1 * raw_rest or abs(db(raw.power.max() / 1000**2)) > 1
    assert len(next(opened.points(dense=True))) == 1


def test_a_dead_transmitter_leaves_an_image_without_elevation(caplog):
    chirps = echo(place := at(40.3, 20), [1], 300) + echo(at(70, -30), [-1], 30)
    chirps[2::3] = 0
    for method in ("cadmm", "fft"):
        (image,) = recording([noisy(chirps)]).images(method=method)
        check_lone(image, place, 300, SWEEP, False)
    assert "no elevation" in caplog.text


def walls(sweep, seed, speed=0):
    """Frames of two walls and a pole, their places, and the channels' errors."""
    rng, along = np.random.default_rng(seed), np.arange(2, 16, 0.15)
    places = np.array([[x, y, 0] for x in (-3, 4.5) for y in along] + [[0.5, 9, 0]])
    ranges, sample = np.linalg.norm(places, axis=1), np.arange(sweep.samples)
    channel, loop = np.arange(8), np.arange(sweep.loops)[:, None]
    slow = -speed * places[:, 1] / ranges / sweep.bins[1] / sweep.loops
    turns = slow[:, None, None] * (loop + channel // 4 / 2)
    turns += 0.5 * 77.48 / 78.5 * (places[:, 0] / ranges)[:, None, None] * channel
    tones = np.exp(2j * np.pi * np.outer(ranges / sweep.bins[0], sample) / sweep.samples)
    levels = 100 * noise(rng, len(places)) / ranges * np.sqrt(32 / sweep.loops)
    frame = (np.exp(2j * np.pi * turns).T * levels).swapaxes(0, 1) @ tones
    errors = np.exp(rng.normal(0, 0.08, 8) + 1j * rng.normal(0, 0.26, 8))
    errors *= np.exp(-1j * np.polyfit(channel, np.angle(errors), 1)[0] * channel)
    return frame, np.c_[ranges, places[:, 0] / ranges], errors[:, None]


def scores(found, truth):
    is_near = (np.abs(found[:, None] - truth) <= [0.25, 0.035]).all(-1)
    return is_near.any(1).mean(), is_near.any(0).mean()


def image_scores(image, truth):
    rows, columns = np.nonzero(image.power * image.range_m[:, None] ** 2 > 400)
    return scores(np.c_[image.range_m[rows], image.u[columns]], truth)


def point_scores(points, truth):
    sines = np.sin(np.radians(points.columns["angle_deg"]))
    return scores(np.c_[points.columns["range_m"], sines], truth)


@pytest.mark.parametrize(("loops", "speed"), [(32, 0), (32, 3), (4, 0), (1, 0)])
def test_walls_show_along_their_length(loops, speed, caplog):
    frame, truth, _ = walls(sweep := replace(LINE, loops=loops), 0, speed)
    opened = on_a_line(noisy(frame).reshape(-1, 4, 128), sweep)
    assert min(image_scores(next(opened.images()), truth)) > 0.94
    assert min(point_scores(next(opened.points(dense=True)), truth)) > 0.94
    assert image_scores(next(opened.images(method="fft")), truth)[0] < 0.4
    assert point_scores(next(opened.points()), truth)[1] < 0.85
    assert "fit well if" not in caplog.text


@pytest.mark.parametrize("is_live", [False, True])
def test_the_gains_are_measured_in_passing(is_live, caplog):
    caplog.set_level(logging.INFO)
    frame, truth, errors = walls(LINE, 1)
    frames, chirp = [noisy(frame * errors)], on_a_line(frame.reshape(-1, 4, 128)).radar.chirp

    def opened(**keywords):
        return Recording(
            iter(frames) if is_live else frames, board="awr1642boost", chirp=chirp, **keywords
        )

    def false_share(image):
        columns = np.abs(image.u[:, None] - truth[:, 1]) <= 0.035
        is_right = (np.abs(image.range_m[:, None] - truth[:, 0]) <= 0.4) @ columns.T
        return image.power[~is_right].sum() / image.power.sum()

    raw = false_share(next(opened().images(no_cleaning=True)))
    next(opened(calibration=errors[:, 0]).images())
    assert "Correcting" not in caplog.text
    assert false_share(next(opened().images())) < raw / 2
    assert caplog.text.count("Correcting channel errors of") == 1
    assert min(point_scores(next(opened().points(dense=True)), truth)) > 0.94


@pytest.mark.parametrize("apart_deg", [5, 8, 12])
def test_pairs_that_are_alike_are_not_taken_for_gain_errors(apart_deg, caplog):
    caplog.set_level(logging.INFO)
    bins = np.arange(10, 120, 9)
    places = np.concatenate([at(n, n / 4 - 15 + side) for n in bins for side in (0, apart_deg)])
    next(on_a_line(noisy(line_echo(places, [0] * len(places), 50))).images())
    assert "Correcting" not in caplog.text


@pytest.mark.parametrize("level", [10, 300, 3000])
def test_dense_points_list_a_point_once(level):
    (points,) = recording([noisy(echo(*SWEEP.scene(), level))]).points(dense=True)
    rows = [
        dict(zip(points.columns, row, strict=True))
        for row in zip(*points.columns.values(), strict=True)
    ]
    if level > 10:
        check_points(rows, SWEEP, *SWEEP.scene())
    (plain,) = recording([noisy(echo(*SWEEP.scene(), level))]).points()
    assert [*points.columns] == [*plain.columns]
    for name in ("range_bin", "doppler_bin", "angle_deg", "amplitude"):
        np.testing.assert_allclose(points.columns[name], plain.columns[name], rtol=0.01)


def test_the_movers_of_a_real_frame_stand_at_their_angles():
    opened = Recording(shared("recordings/ti_2tx4rx_frame.npy"), array="ula8", transmitters=2)
    (image,), (points,) = opened.images(remove_static=True), opened.points(dense=True)
    near, columns = image.power[59:63].sum(0), points.columns
    angle_deg = np.degrees(np.arcsin(image.u))
    for doppler_bin, true_deg in ((7, 6.7), (-10, -12), (-6, -15.9)):
        assert near[np.abs(angle_deg - true_deg) < 1.5].sum() > 0.03 * near.sum()
        own = (columns["doppler_bin"] == doppler_bin) & (np.abs(columns["range_bin"] - 60) <= 1)
        strongest = (own * columns["amplitude"]).argmax()
        assert columns["angle_deg"][strongest] == pytest.approx(true_deg, abs=1.5)


def test_threads_and_live_sources_change_nothing():
    frames = [noisy(echo(at(30 + n, 10 * n), [1], 100), n) for n in range(5)]
    frames[2] = frames[2] * np.nan
    opened = recording(frames)
    alone = list(opened.images(threads=1))
    assert [image.power.any() for image in alone] == [True, True, False, True, True]
    live = Recording(
        iter(opened), board="awr1843boost", chirp=opened.radar.chirp, tx_order=[1, 3, 2]
    )
    for others in (opened.images(threads=2), live.images()):
        for image, other in zip(alone, others, strict=True):
            assert image.frame == other.frame and np.array_equal(image.power, other.power)
    assert [image.frame for image in opened.images(frames="1::3")] == [1, 4]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "music"}, "method: expected one of cadmm, fft, capon, iaa"),
        ({"method": "fft", "model": "image-xwr1843"}, "model: would have no effect"),
        ({"model": "iaa"}, "Choose a classical method for an image with method"),
        ({"model": "image-ula8"}, "expected"),
        ({"threads": 0}, "threads: expected"),
        ({"min_range_m": 1.0, "max_range_m": 1.01}, "the image would be empty"),
    ],
)
def test_a_mistake_is_refused_at_once(keywords, message):
    with pytest.raises(InputError, match=message):
        recording([noisy(echo(*SWEEP.scene(), 100))]).images(**keywords)


def test_too_large_an_image_is_refused_at_once():
    opened = Recording(np.zeros((1, 1, 192, 4096), "F"), array="cascade")
    with pytest.raises(InputError, match=r"4096 x 513 x 33 pixels.*max_range_m.*field_of_view"):
        opened.images()
    assert next(opened.images(max_range_m=99, field_of_view=(30, 10))).power.shape == (100, 257, 7)


def test_without_the_kernel_the_cause_is_named(monkeypatch):
    opened = recording([noisy(echo(*SWEEP.scene(), 100))])
    monkeypatch.setattr(imaging, "library", lambda: None)
    for call in (opened.images, lambda: opened.points(dense=True)):
        with pytest.raises(InputError, match="the C kernel was not built"):
            call()


def test_phase_coded_transmitters(cli):
    sweep, place = replace(SWEEP, chirps=[[1, 2], [1, -2]]), at(40.3, 25)
    Path("c.bin").write_bytes(two_lanes(noisy(line_echo(place, [3], 100, sweep))))
    Path("p.cfg").write_text(profile(sweep, "bpmCfg -1 1 0 1"))
    (image,) = Recording("c.bin", board="awr1642boost", chirp="p.cfg").images()
    check_lone(image, place, 100, sweep)


def test_noise_alone_gives_no_dense_points():
    (points,) = recording([noisy(0 * echo(*SWEEP.scene(), 1))]).points(dense=True, max_range_m=9)
    assert len(points) == 0 and "z_m" in points.columns
