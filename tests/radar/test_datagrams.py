"""The DCA1000's datagrams: live, on the loopback address, and in files of network packets."""

import itertools
import select
import socket
import struct
import threading
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from keras_cadmm import InputError
from keras_cadmm.radar import Capture, Recording, open_frames
from tests import hardware as hw
from tests.docs import blocks
from tests.radar.short_recording import BOARD, CHIRPS, FLAGS, FRAMES, SWEEP
from tests.support import ROOT

DATA = b"".join(map(hw.two_lanes, CHIRPS))
FRAME_BYTES = len(DATA) // len(FRAMES)
SENT = hw.datagrams(DATA)
A_FRAME = FRAME_BYTES / 1456  # datagrams


@pytest.fixture(autouse=True)
def profile(cli):
    Path("p.cfg").write_text(hw.profile(SWEEP))


def frames_of(source):
    return np.array(list(Recording(source, **BOARD)))


def without(lost, first=0):
    """The frames from this one on, with zeros for these datagrams."""
    data = bytearray(DATA)
    for number in lost:
        data[1456 * number : 1456 * (number + 1)] = bytes(len(SENT[number]) - 10)
    pairs = np.frombuffer(data, "<i2").reshape(-1, 2, 2)
    return (pairs[:, 0] + 1j * pairs[:, 1]).reshape(FRAMES.shape)[first:]


def test_the_points_are_those_of_the_capture(caplog):
    found = Recording(iter(SENT), **BOARD).points()
    assert [len(points) for points in found] == [2] * 12
    assert "lost" not in caplog.text and "late" not in caplog.text


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 10**6), st.integers(0, 20), st.integers(0, 30), st.integers(0, 3))
def test_lost_doubled_and_overtaken_datagrams_and_a_late_start(seed, losses, reach, first):
    rng, start = np.random.default_rng(seed), max(int(first * A_FRAME) - 50, 0)
    lost = set(rng.integers(start + 1, len(SENT) - 1, losses).tolist())
    numbers = [*range(start, len(SENT)), *rng.integers(start, len(SENT), 10)]
    numbers = sorted(set(numbers) - lost) + [n for n in numbers[-10:] if n not in lost]
    arrived = sorted(numbers, key=lambda number: number + reach * rng.random())
    np.testing.assert_array_equal(frames_of(SENT[n] for n in arrived), without(lost, first))


def test_the_manuals_socket_on_the_loopback_address(capsys):
    sweep = hw.Sweep([1, 2], 77e9, 30e12, 4e6, 64, 16, 60e-6)
    Path("profile.cfg").write_text(hw.profile(sweep))
    chirps = hw.record(hw.HARDWARE["awr1642boost"], sweep, *sweep.scene())
    sent = hw.datagrams(5 * hw.two_lanes(chirps))[3:]
    (code,) = [text for kind, text in blocks(ROOT / "docs/dca1000.md") if kind == "python"]
    opening, rest = code.replace('("192.168.33.30", 4098)', '("127.0.0.1", 0)').split("\ndatagrams")
    assert "192.168" not in opening
    namespace = {}
    exec(opening, namespace)
    port = namespace["port"]
    port.settimeout(60)
    address = port.getsockname()

    def send():
        """A few datagrams wait at a time, so that the smallest buffer loses none."""
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as board:
            for number, datagram in enumerate(sent):
                while number % 8 == 0 and select.select([port], [], [], 0)[0]:
                    time.sleep(0.001)
                board.sendto(datagram, address)

    threading.Thread(target=send, daemon=True).start()
    exec(f"datagrams{rest}", namespace)
    assert capsys.readouterr().out.splitlines() == ["0 2", "1 2", "2 2", "3 2"]


def test_a_loss_and_a_late_start_are_reported(caplog):
    frames_of(iter(SENT[200:500] + SENT[501:]))
    assert "which is the radar's frame 2" in caplog.text
    assert "Frame 1: lost packets" in caplog.text


def test_whole_frames_that_are_lost_keep_their_numbers(caplog):
    lost = range(int(2.5 * A_FRAME), int(5.5 * A_FRAME))
    arrived = (datagram for number, datagram in enumerate(SENT) if number not in lost)
    np.testing.assert_array_equal(frames_of(arrived), without(lost))
    assert "only zeros" in caplog.text


@pytest.mark.parametrize("lost", [None, 300])
def test_a_frame_comes_out_when_its_last_datagram_is_in(lost):
    asked = []

    def port():
        for number, datagram in enumerate(SENT):
            asked.append(number)
            if number != lost:
                yield datagram

    for points in Recording(port(), **BOARD).points():
        assert asked[-1] == ((points.frame + 1) * FRAME_BYTES - 1) // 1456


def test_the_radar_starts_again(caplog):
    again = SENT[: int(3.5 * A_FRAME)] + SENT
    frames = frames_of(iter(again))
    np.testing.assert_array_equal(frames[:3], FRAMES[:3])
    np.testing.assert_array_equal(frames[4:], FRAMES)
    assert "starts again" in caplog.text


def test_a_stray_datagram_changes_nothing():
    far = hw.datagrams(DATA[:1456], first=10**7)[0]
    strays = [*SENT[:5], far, *SENT[5:400], b"\x5a\xa5\x0a\x00", far, SENT[0], *SENT[400:]]
    np.testing.assert_array_equal(frames_of(iter(strays)), FRAMES)


def test_one_buffer_may_serve_for_all():
    def into_a_buffer():
        buffer = bytearray(2048)
        for datagram in SENT:
            buffer[: len(datagram)] = datagram
            yield memoryview(buffer)[: len(datagram)]

    np.testing.assert_array_equal(frames_of(into_a_buffer()), FRAMES)


def test_the_memory_is_bounded():
    whole = len(DATA) // 1456 * 1456

    def endless():
        for first in itertools.count(0, whole // 1456):
            yield from (one for n, one in enumerate(hw.datagrams(DATA[:whole], first)) if n % 99)

    frames = iter(Recording(endless(), **BOARD))
    tracemalloc.start()
    used = [tracemalloc.get_traced_memory()[0] for _ in itertools.islice(frames, 120)]
    tracemalloc.stop()
    assert max(used[60:]) < max(used[:60]) + FRAME_BYTES


def test_a_file_of_datagrams_one_after_the_other(cli):
    Path("c.bin").write_bytes(b"".join(SENT[100:700] + SENT[701:]))
    np.testing.assert_array_equal(frames_of("c.bin"), without([700], 1))
    with Path("c.bin").open("rb") as pipe:
        np.testing.assert_array_equal(frames_of(pipe), without([700], 1))


def udp(payload, port=4098, protocol=17):
    ip = struct.pack(">BBHIBBH8x", 0x45, 0, 28 + len(payload), 0x4000, 64, protocol, 0)
    return ip + struct.pack(">4H", 1024, port, 8 + len(payload), 0) + payload


LINK_HEADERS = {
    "Ethernet": (1, bytes(12) + b"\x08\x00"),
    "VLAN": (1, bytes(12) + b"\x81\x00\x00\x07\x08\x00"),
    "any": (113, bytes(14) + b"\x08\x00"),
    "any, second version": (276, b"\x08\x00" + bytes(18)),
    "loopback": (0, b"\x02\0\0\0"),
    "bare": (101, b""),
}
# A command and its answer on the DCA1000's other port, and a packet of TCP.
OTHERS = [udp(b"\x5a\xa5\x05\x00\x00\x00\xaa\xee", 4096), udp(SENT[3], protocol=6)]


def pcap(packets, link=1, order="<"):
    head = struct.pack(f"{order}IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link)
    return head + b"".join(struct.pack(f"{order}8xII", len(p), len(p)) + p for p in packets)


def pcapng(packets, link=1, order="<"):
    def block(kind, form, *values, data=b""):
        body = struct.pack(order + form, *values) + data + bytes(-len(data) % 4)
        length = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + length + body + length

    blocks = [block(0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1), block(1, "HHI", link, 0, 0)]
    blocks += [block(6, "12xII", len(p), len(p), data=p) for p in packets]
    return b"".join([*blocks, block(5, "12x")])


def over_ethernet(packets):
    return [LINK_HEADERS["Ethernet"][1] + packet for packet in packets]


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("form", [pcap, pcapng])
@pytest.mark.parametrize("link", LINK_HEADERS)
def test_a_file_of_network_packets(link, form, order):
    arrived = [*SENT[100:300], SENT[301], SENT[300], *SENT[302:400], *SENT[401:]]
    kind, header = LINK_HEADERS[link]
    packets = [header + packet for packet in (*OTHERS, *map(udp, arrived), *OTHERS)]
    path = Path(f"c.{form.__name__}")
    path.write_bytes(form(packets, kind, order))
    stored, expected = Recording(path, **BOARD), without([400], 1)
    assert len(stored) == 11
    np.testing.assert_array_equal([stored[7], stored[1]], expected[[7, 1]])
    with path.open("rb") as pipe:
        np.testing.assert_array_equal(frames_of(pipe), expected)


def test_the_verbs_and_open_frames_take_it(cli):
    Path("c.pcap").write_bytes(pcap(over_ethernet(map(udp, SENT))))
    hw.check_frames(cli("points", "c.pcap", *FLAGS).rows, 12, SWEEP)
    assert "12" in cli("info", "c.pcap", *FLAGS[:4]).out
    np.testing.assert_array_equal(
        open_frames("c.pcap", capture=Capture(128, 32, 4, 3))[5], FRAMES[5]
    )


def test_a_second_board_is_left_out_and_said(caplog):
    both = [udp(datagram, port) for datagram in SENT for port in (4098, 4099)]
    Path("c.pcap").write_bytes(pcap(over_ethernet(both)))
    np.testing.assert_array_equal(frames_of("c.pcap"), FRAMES)
    assert "ports 4098 and 4099" in caplog.text


@pytest.mark.parametrize("form", [pcap, pcapng])
def test_a_cut_file_keeps_its_whole_frames(caplog, form):
    data = form(over_ethernet(map(udp, SENT)))
    Path("c.pcap").write_bytes(data[: len(data) * 3 // 10])
    np.testing.assert_array_equal(frames_of("c.pcap"), FRAMES[:3])
    assert "cut or damaged" in caplog.text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pcap(over_ethernet(OTHERS)), "no whole datagram"),
        (pcap(p[:96] for p in over_ethernet(map(udp, SENT))), "without a limit on the length"),
        (pcap(over_ethernet(map(udp, SENT)), link=127), "link type 127"),
        (pcap(over_ethernet(map(udp, SENT[20:90]))), "before its first whole frame"),
        (pcap(over_ethernet(map(udp, SENT[:90]))), "expected whole frames"),
        (b"some text" * 10**5, "neither a pcap nor a pcapng"),
    ],
    ids=["others", "shortened", "Wi-Fi", "inside a frame", "a part of one", "no packets"],
)
def test_refusals(data, message):
    Path("c.pcap").write_bytes(data)
    with pytest.raises(InputError, match=message):
        frames_of("c.pcap")
