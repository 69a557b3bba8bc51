"""Software-defined radios: a file for each receiver, gains on any array, and the DC offset."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from keras_cadmm import ArbitraryArray, Estimator, radar
from tests.blocks import IN_SPACE, RING, UNEVEN, errors_deg, waves
from tests.support import noise, shared

CSV = ("--joint", "--format", "csv")
ON_THE_RING = ("--circular", "5,0.42", *CSV)


def received(places, angle_deg, times=2048, seed=0):
    rng = np.random.default_rng(seed)
    return noise(rng, times, 1) * waves(places, [angle_deg]) + 0.1 * noise(rng, times, len(places))


def angles(result):
    return sorted(round(row["angle_deg"]) for row in result.rows)


WRITERS = {
    "cf32": lambda name, y: y.astype("<c8").tofile(name),
    "cs16": lambda name, y: (1000 * y.astype("F")).view("f").astype("<i2").tofile(name),
    "npy": np.save,
    "mat": lambda name, y: scipy.io.savemat(name, {"iq": y[:, None], "rate": 1e6}),
    "wav": lambda name, y: scipy.io.wavfile.write(name, 48_000, y.astype("F")[:, None].view("f")),
}


def one_file_each(y, ending, stem="rx"):
    names = [f"{stem}{channel}.{ending}" for channel in range(y.shape[1])]
    for name, samples in zip(names, y.T, strict=True):
        WRITERS[ending](name, samples)
    return names


@pytest.mark.parametrize("ending", WRITERS)
def test_one_file_for_each_receiver(cli, ending):
    names = one_file_each(received(RING, -130), ending)
    assert angles(cli("estimate", *names, *ON_THE_RING)) == [-130]
    assert angles(cli("estimate", names[0], *names[:0:-1], *ON_THE_RING)) == [130]  # mirrored


def test_a_shells_order_does_not_put_rx10_before_rx2(cli):
    names = sorted(one_file_each(received(np.arange(12) / 2, 25), "cf32"))
    assert angles(cli("estimate", *names, "--array", "ula12", *CSV)) == [25]


def test_receivers_of_different_lengths_and_a_wrong_set_of_files(cli, refused):
    names = one_file_each(y := received(RING, 70), "cf32")
    WRITERS["cf32"](names[3], y[:2000, 3])
    result = cli("estimate", *names, *ON_THE_RING)
    assert angles(result) == [70] and "2048 samples, and rx3.cf32 only 2000" in result.err
    assert "expected 5 channels, got 4" in refused("estimate", *names[1:], *ON_THE_RING)
    assert "rx1.cf32 was given twice" in refused("estimate", names[1], *names[1:], *ON_THE_RING)
    np.save("all.npy", y)
    assert "all.npy: expected the samples of one" in refused("estimate", names[0], "all.npy")


def test_channels_that_are_stored_one_after_the_other(cli):
    received(RING, 70).T.astype("<c8").tofile("iq.cf32")
    assert angles(cli("estimate", "iq.cf32", "--channel-axis", 0, *ON_THE_RING)) == [70]
    assert "give --channel-axis 0" in cli("estimate", "iq.cf32", *ON_THE_RING).err


@pytest.mark.parametrize("name", ["iq.cf32", "iq.npy"])
@pytest.mark.parametrize("offset", [1, 0.02, 0])
def test_a_dc_offset_is_named_even_far_below_the_signal(cli, name, offset):
    y = received(RING, 70) + offset * noise(np.random.default_rng(1), 5)
    WRITERS[name[3:]](name, y)
    assert ("DC offset" in cli("estimate", name, *ON_THE_RING).err) == bool(offset)


def test_a_tone_or_a_still_radar_target_is_no_dc_offset(cli):
    floor = 0.01 * noise(np.random.default_rng(0), 2048, 5)
    WRITERS["cf32"](
        "tone.cf32", np.exp(0.01j * np.arange(2048))[:, None] * waves(RING, [70]) + floor
    )
    np.save("still.npy", waves(RING, [70, -20]).sum(0) + floor)
    assert all("DC" not in cli("estimate", n, *ON_THE_RING).err for n in ("tone.cf32", "still.npy"))


def gains_of(channels):
    rng = np.random.default_rng(3)
    return np.exp(0.1 * rng.standard_normal(channels) + 2j * np.pi * rng.random(channels))


@pytest.mark.parametrize(
    ("places", "beacon_deg", "target_deg"),
    [(RING, 200, 70), (IN_SPACE, -140, 10), (UNEVEN, 15, -40)],
)
def test_any_array_is_calibrated_on_a_beacon(cli, places, beacon_deg, target_deg):
    gains, flags = gains_of(len(places)), ("--coordinates", "p.npy")
    np.save("p.npy", places), np.save("y.npy", gains * received(places, target_deg, seed=1))
    names = one_file_each(beacon := gains * received(places, beacon_deg), "cf32")
    cli("calibrate", *names, *flags, "--angle", beacon_deg, "--out", "g.json")
    assert angles(cli("estimate", "y.npy", *flags, *CSV)) != [target_deg]
    assert angles(cli("estimate", "y.npy", *flags, "--calibration", "g.json", *CSV)) == [target_deg]
    found = radar.calibrate(beacon, ArbitraryArray(places), beacon_deg)
    np.testing.assert_allclose(found / found[0], gains / gains[0], atol=0.02)


def test_a_real_microphone_array_is_calibrated_on_one_direction():
    data = np.load(shared("recordings/pyramic_turntable.npz"))
    array, y = ArbitraryArray(data["xyz"]), gains_of(48) * data["snapshots"][:, 1]
    azimuth, elevation = data["angle_deg"][:, 1], data["elevation_deg"][:, 1]
    gains = radar.calibrate(y[100], array, azimuth[100], elevation_deg=elevation[100])
    found = Estimator.for_array(array, calibration=gains).estimate(y, count=1)
    assert errors_deg(found, azimuth[:, None], elevation[:, None]).max() < 4


def test_a_rings_gains_stay_with_their_channels_and_follow_a_corrected_sign(cli):
    np.save("beacon.npy", gains_of(5) * received(RING, 10).conj())
    np.save("y.npy", gains_of(5) * received(RING, 70, seed=1).conj())
    picked = ("--circular", "5,0.42", "--channels", "4,1,2,3")
    cli("calibrate", "beacon.npy", *picked, "--angle", 10, "--out", "g.json")
    assert json.loads(Path("g.json").read_text())["channels"] == [4, 1, 2, 3]
    flags = ("--channels", "1:5", "--conjugate", "--calibration", "g.json")
    result = cli("estimate", "y.npy", *ON_THE_RING, *flags)
    assert angles(result) == [70] and "another geometry or sign" in result.err


def test_a_ring_is_calibrated_on_a_transmitter_that_goes_around_it(cli, refused):
    rng, flags = np.random.default_rng(0), ("--circular", "5,0.42", "--self", "--out", "g.json")

    def walk(angle_deg):
        return gains_of(5) * (waves(RING, angle_deg) + 0.05 * noise(rng, len(angle_deg), 5))

    np.save("around.npy", walk(np.linspace(-100, 100, 200)))
    cli("calibrate", "around.npy", *flags)
    found = radar.read_calibration("g.json") / gains_of(5)
    np.testing.assert_allclose(found / found[0], 1, atol=0.03)
    np.save("two.npy", walk(np.repeat([20, 110], 100)))
    assert "on more sides" in refused("calibrate", "two.npy", *flags)


def test_coordinates_keep_their_channels_and_their_unit_under_other_flags(cli):
    order = [4, 0, 1, 2, 3]
    np.save("y.npy", received(RING, 70))
    header = "channel,x (half wavelengths),y (half wavelengths)"
    np.savetxt("p.csv", np.c_[order, 2 * RING[order]], "%g", ",", header=header, comments="")
    for flags in ([], ["--channels", "4,0,1,2,3"], ["--channels", "0:4"], ["--carrier-hz", 1e9]):
        assert angles(cli("estimate", "y.npy", "--coordinates", "p.csv", *flags, *CSV)) == [70]
