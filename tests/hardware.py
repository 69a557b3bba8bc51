"""Captures from antennas in metres and path delays, sharing no code or table with the package."""

from dataclasses import dataclass

import numpy as np

LIGHT = 299_792_458.0


@dataclass
class Hardware:
    """Each channel's place, from behind the radar, in half wavelengths: x right and z up."""

    x: list
    z: list
    design_hz: float
    signs: list | int = 1
    receivers: int = 4

    def antennas(self, transmitter):
        """One transmitter's place and the receivers', in metres."""
        places = np.transpose([self.x, 0 * np.array(self.x), self.z]).reshape(-1, self.receivers, 3)
        sent = places[:, 0] - places[0, 0]
        if self.receivers == 16:  # TI's tables give both from one corner
            sent += [11, 0, 6]
        heard = places[0] - sent[0]
        middle = (sent.mean(0) + heard.mean(0)) / 2
        return [(p - middle) * LIGHT / self.design_hz / 2 for p in (sent[transmitter - 1], heard)]


def half_wave_hz(step_mm):
    return LIGHT / (2e-3 * step_mm)


# antGeometry0, antGeometry1 and antPhaseRot of TI's people tracking demo.
ISK = [0, -1, -2, -3, -2, -3, -4, -5, -4, -5, -6, -7], [-1] * 4 + [0] * 4 + [-1] * 4
ODS = [0, 0, -1, -1, -2, -2, -3, -3, -2, -2, -3, -3], [0, -1, -1, 0, 0, -1, -1, 0, -2, -3, -3, -2]
AOP = [-1, -1, 0, 0, -3, -3, -2, -2, -1, -1, 0, 0], [-1, 0, -1, 0, -3, -2, -3, -2, -3, -2, -3, -2]
L6844 = (
    [-2, -2, -3, -3, 0, 0, -1, -1, 0, 0, -1, -1, -2, -2, -3, -3],
    [0, -1, -1, 0, 0, -1, -1, 0, -2, -3, -3, -2, -2, -3, -3, -2],
)
# The columns, which run to the left, and the rows of antGeometryCfg.
L6432 = [0, -1, -2, -1, -2, -3], [0, 1, 0] * 2
_CASCADE_X = np.add.outer([11, 10, 9, *range(32, -1, -4)], np.r_[11:15, 50:54, 46:50, 0:4]).ravel()
HARDWARE = {
    "awr1642boost": Hardware([*range(0, -8, -1)], [0] * 8, 78.5e9),
    "iwr1443boost": Hardware(*ISK, 78.5e9),
    "awr1843boost": Hardware(*ISK, 78.5e9),
    "awr1843aop": Hardware([-3, -2, -1, 0] * 3, [0] * 4 + [-1] * 4 + [-2] * 4, 78.5e9),
    "iwr6843isk": Hardware(*ISK, half_wave_hz(2.5)),
    "iwr6843levm": Hardware(*ISK, half_wave_hz(2.418)),
    "iwr6843ods": Hardware(*ODS, half_wave_hz(2.426), [1, -1, -1, 1] * 3),
    "iwr6843aop": Hardware(*AOP, half_wave_hz(2.5), [1, -1] * 6),
    "awr2944evm": Hardware([*ISK[0], -8, -9, -10, -11], [0] * 4 + [1.6] * 4 + [0] * 8, 78.5e9),
    "iwrl6432boost": Hardware(*L6432, half_wave_hz(2.418), [1, -1] * 3, 3),
    "xwrl1432boost": Hardware(*L6432, 78.5e9, [1, -1] * 3, 3),
    "iwrl6432aop": Hardware([-1, 0, -1, -3, -2, -3], [1, 1, 0] * 2, half_wave_hz(2.5), 1, 3),
    "xwrl6844evm": Hardware(*L6844, half_wave_hz(2.54), np.repeat([-1, 1] * 2, 4)),
    "cascade": Hardware(_CASCADE_X, np.repeat([6, 4, 1] + [0] * 9, 16), 76.8e9, 1, 16),
    "bgt60tr13c": Hardware([1, 0, 0], [0, 1, 0], 60e9, 1, 3),
}


@dataclass
class Sweep:
    """`chirps` are a loop's: the transmitters of each, negative if inverted."""

    chirps: list
    first_hz: float  # at the first sample
    slope: float
    rate: float
    samples: int
    loops: int
    period_s: float
    loop_s: float | None = None
    starts_s: list | None = None

    @property
    def bins(self):
        """A range bin in metres, and a Doppler bin in metres a second."""
        carrier = self.first_hz + self.slope * self.samples / self.rate / 2
        loop_s = self.loop_s or len(self.chirps) * self.period_s
        return (
            LIGHT * self.rate / self.samples / self.slope / 2,
            LIGHT / carrier / 2 / loop_s / self.loops,
        )

    def scene(self, real=False):
        """Two points, and their speeds away from the radar."""
        directions = np.array([[0.45, 0.85, 0.3], [-0.3, 0.9, -0.2]])
        ranges = np.array([[0.2], [0.4]]) * self.samples * self.bins[0] + 0.013
        speeds = np.array([0.13, -0.22]) * min(self.loops, 32) * self.bins[1]
        return directions / np.linalg.norm(directions, axis=-1, keepdims=True) * ranges, speeds


def record(hardware, sweep, points, speeds, level=100, noise=20, seed=0, steps=None):
    """`[loops x chirps, receivers, samples]`. The points are those of the frame's middle.

    `steps` are the turns a loop of each transmitter's phase shifter, which has 6 bits.
    """
    count, fast = len(sweep.chirps), np.arange(sweep.samples) / sweep.rate
    loop_s = sweep.loop_s or count * sweep.period_s
    signs = np.broadcast_to(hardware.signs, len(hardware.x)).reshape(-1, hardware.receivers)
    out = np.zeros((sweep.loops, count, hardware.receivers, sweep.samples), complex)
    for slot, senders in enumerate(sweep.chirps):
        start = sweep.starts_s[slot] if sweep.starts_s else slot * sweep.period_s
        time = ((np.arange(sweep.loops) - sweep.loops / 2) * loop_s + start)[:, None, None] + fast
        for sender in np.atleast_1d(senders):
            sent, heard = hardware.antennas(abs(sender))
            turns = np.arange(sweep.loops) * (steps[abs(sender) - 1] if steps else 0)
            code = np.sign(sender) * np.exp(2j * np.pi * np.rint(64 * turns) / 64)[:, None, None]
            for point, speed in zip(np.array(points, float), speeds, strict=True):
                path = np.linalg.norm(point - sent) + np.linalg.norm(point - heard, axis=-1)
                delay = (path[:, None] + 2 * speed * time) / LIGHT
                echo = np.exp(2j * np.pi * delay * (sweep.first_hz + sweep.slope * fast))
                out[:, slot] += level * code * signs[abs(sender) - 1][:, None] * echo
    out += noise * np.random.default_rng(seed).standard_normal((*out.shape, 2)) @ [1, 1j]
    return out.reshape(-1, *out.shape[2:])


def words(values):
    return np.rint(values).astype("<i2").tobytes()


def two_lanes(chirps, q_first=False):
    i, q = (part.reshape(-1, 2) for part in (chirps.real, chirps.imag))
    return words(np.hstack([q, i] if q_first else [i, q]))


def four_lanes(chirps, lanes=(0, 1, 2, 3), real=False):
    out = np.zeros((len(chirps), chirps.shape[-1], 2, 4))
    for receiver, lane in enumerate(lanes):
        out[..., 0, lane], out[..., 1, lane] = chirps[:, receiver].real, chirps[:, receiver].imag
    return words(out[:, :, :1] if real else out)


def pairs(chirps):
    return words(np.stack([chirps.real, chirps.imag], -1))


def swizzled(chirps):
    """The 48 bits of four samples, highest first, are dealt out to words 3, 2, 1, 0 in turn."""
    values = np.rint(chirps.real).astype(int).swapaxes(1, 2).reshape(-1, 4, 1)
    bits = (values >> np.arange(11, -1, -1) & 1).reshape(-1, 12, 4)
    return words((bits << np.arange(11, -1, -1)[:, None]).sum(1)[:, ::-1])


def packets(data):
    return [
        (n + 1).to_bytes(4, "little")
        + len(part := data[at : at + 1456]).to_bytes(4, "little")
        + at.to_bytes(6, "little")
        + part
        for n, at in enumerate(range(0, len(data), 1456))
    ]


def datagrams(data, first=0):
    """As the DCA1000 sends them, after so many others: its number, the bytes before it, samples."""
    return [
        (n + 1).to_bytes(4, "little") + (1456 * n).to_bytes(6, "little") + data[at : at + 1456]
        for n, at in enumerate(range(0, len(data), 1456), first)
    ]


def profile(sweep, *more, receivers=15, real=False):
    """TI's .cfg for this sweep, with the ADC starting 5 microseconds into the ramp."""
    start, slope = (sweep.first_hz - 5e-6 * sweep.slope) / 1e9, sweep.slope / 1e12
    masks = [sum(1 << abs(n) - 1 for n in np.atleast_1d(c)) for c in sweep.chirps]
    lines = [
        f"channelCfg {receivers} 7 0",
        f"adcCfg 2 {int(not real)}",
        f"profileCfg 0 {start} {1e6 * sweep.period_s - 40} 5 40 0 0 {slope} 1 {sweep.samples} "
        f"{sweep.rate / 1e3} 0 0 30",
        *(f"chirpCfg {n} {n} 0 0 0 0 0 {mask}" for n, mask in enumerate(masks)),
        f"frameCfg 0 {len(masks) - 1} {sweep.loops} 0 50 1 0",
    ]
    return "\n".join([*lines, *more]) + "\n"


def studio_json(sweep, chips=1):
    def chip(number):
        masks = [1 << (n - 1) % 3 if (n - 1) // 3 == number else 0 for n in sweep.chirps]
        settings = {
            "profileId": 0,
            "startFreqConst_GHz": (sweep.first_hz - 5e-6 * sweep.slope) / 1e9,
            "idleTimeConst_usec": 1e6 * sweep.period_s - 40,
            "adcStartTimeConst_usec": 5,
            "rampEndTime_usec": 40,
            "freqSlopeConst_MHz_usec": sweep.slope / 1e12,
            "numAdcSamples": sweep.samples,
            "digOutSampleRate": sweep.rate / 1e3,
        }
        chirps = [
            {"chirpStartIdx": n, "chirpEndIdx": n, "profileId": 0, "txEnable": hex(mask)}
            for n, mask in enumerate(masks)
        ]
        frame = {"chirpStartIdx": 0, "chirpEndIdx": len(masks) - 1, "numLoops": sweep.loops}
        rf = {
            "waveformType": "legacyFrameChirp",
            "rlChanCfg_t": {"rxChannelEn": "0xF"},
            "rlAdcOutCfg_t": {"fmt": {"b2AdcBits": 2, "b2AdcOutFmt": 1}},
            "rlProfiles": [{"rlProfileCfg_t": settings}],
            "rlChirps": [{"rlChirpCfg_t": chirp} for chirp in chirps],
            "rlFrameCfg_t": frame,
        }
        data = {"rlDevDataFmtCfg_t": {"iqSwapSel": 0, "chInterleave": int(chips == 1)}}
        return {"mmWaveDeviceId": number, "rfConfig": rf, "rawDataCaptureConfig": data}

    return {"mmWaveDevices": [chip(number) for number in range(chips)]}


def check_points(rows, sweep, points, speeds):
    """Range and speed to a tenth of a bin, and the direction to half a degree."""
    rows = sorted(rows, key=lambda row: row["range_m"])
    ranges = np.linalg.norm(points, axis=-1)
    assert len(rows) == len(points), [
        [row[key] for key in ("range_bin", "doppler_bin", "angle_deg", "amplitude")] for row in rows
    ]
    np.testing.assert_allclose([r["range_m"] for r in rows], ranges, atol=0.1 * sweep.bins[0])
    np.testing.assert_allclose([r["speed_m_per_s"] for r in rows], speeds, atol=0.1 * sweep.bins[1])
    for axis, true in zip("xyz" if "z_m" in rows[0] else "x", points.T, strict=False):
        found = [row[f"{axis}_m"] / row["range_m"] for row in rows]
        np.testing.assert_allclose(found, true / ranges, atol=0.009)


def studio_log(*calls):
    """Each call is followed by its status."""
    return "".join(f"02-Apr-2021 16:23:52: API:{call},0,\n" for call in calls)


def studio_calls(sweep):
    """Those of a sitting at 77 GHz, in the device's units, with the frame that Studio repeats."""
    masks = [sum(1 << n - 1 for n in np.atleast_1d(c)) for c in sweep.chirps]
    start = round((sweep.first_hz - 5e-6 * sweep.slope) * 2**26 / 3.6e9)
    idle, slope = round(1e8 * sweep.period_s - 4000), round(sweep.slope / 48.279e9)
    return [
        "select_capture_device,DCA1000",
        "select_chip_version,AR1642",
        "ChannelConfig,7,15",
        "AdcOutConfig,2,1",
        "DataFmtConfig,15,2,1,0,1",
        "LowPowerConfig,0,0",
        "DataPathConfig,1,1,0",
        "LvdsClkConfig,1,1",
        "SetHsiClock,9",
        "LaneConfig,3",
        "LvdsLaneConfig,0,1",
        f"ProfileConfig,0,{start},{idle},500,4000,0,0,{slope},0,{sweep.samples},"
        f"{sweep.rate / 1e3:.0f},0,0,30",
        *(f"ChirpConfig,{n},{n},0,0,0,0,0,{mask}" for n, mask in enumerate(masks)),
        "EnableTestSource,0,1",
        f"FrameConfig,0,{len(masks) - 1},8,{sweep.loops},8000000,0,{2 * sweep.samples}",
        advanced_frame([0, 0, len(masks), sweep.loops, 8_000_000, 0, 1, 1, 8_000_000]),
        "SensorStart",
    ]


def advanced_frame(*subframes):
    values = np.zeros(42, int)
    values[0], values[2 : 2 + 9 * len(subframes)], values[38] = (
        len(subframes),
        np.ravel(subframes),
        8,
    )
    return "AdvancedFrameConfig," + ",".join(map(str, values))


def lvds_header(data_bytes, kind=(0x0ADC, 0x0CDA), form=1):
    """The words that TI's demo sends before a packet's data, padded until both are 16 n bytes."""
    length = 52 + -(52 + data_bytes) % 16
    header = np.full(length // 2, 0x0F0F)
    header[:26], size = 0, length + data_bytes - 16
    header[:6] = [*kind, *kind, size & 0xFFF, size >> 12]
    header[[9, 11, 12]] = length // 2, 2 << 8, form << 8 | 15
    return header.astype("<u2").tobytes()


def over_two_lanes(data):
    """A chip's words as the recorder stores them."""
    return np.frombuffer(data, "<u2").reshape(-1, 2, 2).swapaxes(1, 2).tobytes()


def check_frames(rows, frames, sweep, points=None, speeds=None):
    """Each of these frames has the points, by default those of the sweep's own scene."""
    assert sorted({row["frame"] for row in rows}) == list(range(frames))
    scene = sweep.scene() if points is None else (points, speeds)
    for frame in range(frames):
        check_points([row for row in rows if row["frame"] == frame], sweep, *scene)
