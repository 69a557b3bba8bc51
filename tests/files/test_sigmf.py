"""SigMF recordings, as its specification has them and as its own library writes them."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import InputError
from keras_cadmm.radar import read_snapshots

Y = np.random.default_rng(0).integers(-100, 100, (8, 4, 2)) @ np.array([1, 1j])
ORDER = {"c": 0, "a": 1, "d": 2, "b": 3}  # no order of the names gives the channels


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def words(y):
    return np.stack([y.real, y.imag], -1).astype("<i2").tobytes()


def recording(name="y", data=None, captures=(), annotations=(), **fields):
    """A key such as spatial__channel_index has its namespace, and the others are the core's."""

    def spelled(part):
        return {k.replace("__", ":") if "__" in k else f"core:{k}": v for k, v in part.items()}

    about = {"datatype": "ci16_le", "version": "1.2.0", "num_channels": 4} | fields
    record = {"global": spelled(about), "captures": [*map(spelled, captures)]}
    record["annotations"] = [*map(spelled, annotations)]
    Path(f"{name}.sigmf-meta").write_text(json.dumps(record))
    Path(fields.get("dataset", f"{name}.sigmf-data")).write_bytes(
        words(Y) if data is None else data
    )
    return f"{name}.sigmf-meta"


def receivers(**fields):
    return [
        recording(name, words(Y[:, m]), num_channels=1, spatial__channel_index=m, **fields)
        for name, m in sorted(ORDER.items())
    ]


@pytest.mark.parametrize("channels", [1, 4])
@pytest.mark.parametrize(
    ("datatype", "dtype", "zero"),
    [("cf32_le", "<f4", 0), ("ci16_be", ">i2", 0), ("cu8", "u1", 128), ("cu32_be", ">u4", 2**31)],
)
def test_types(channels, datatype, dtype, zero):
    data = (np.stack([Y.real, Y.imag], -1) + zero).astype(dtype).tobytes()
    recording(data=data, datatype=datatype, num_channels=channels)
    for name in ("y.sigmf-meta", "y.sigmf-data"):
        np.testing.assert_array_equal(read_snapshots(name, 4), Y)


@given(
    starts=st.sets(st.integers(1, 7)),
    header_bytes=st.lists(st.integers(0, 21), min_size=8, max_size=8),
    trailing_bytes=st.integers(0, 19),
    offset=st.sampled_from([0, 3, 10**12]),
)
def test_headers_and_trailers_are_no_samples(
    tmp_path_factory, starts, header_bytes, trailing_bytes, offset
):
    folder, starts = tmp_path_factory.mktemp("sigmf"), [0, *sorted(starts)]
    segments = list(zip(starts, header_bytes, np.split(Y, starts[1:]), strict=False))
    data = b"".join(b"H" * size + words(part) for _, size, part in segments)
    captures = [{"sample_start": offset + at, "header_bytes": size} for at, size, _ in segments]
    fields = {"dataset": str(folder / "y.dat"), "trailing_bytes": trailing_bytes, "offset": offset}
    name = recording(folder / "y", data + b"T" * trailing_bytes, captures, **fields)
    np.testing.assert_array_equal(read_snapshots(name), Y)


def test_the_stated_channels_are_not_guessed_anew():
    with pytest.raises(InputError, match=r"y\.sigmf-meta: expected 8 channels, got 4"):
        read_snapshots(recording(), 8)
    np.testing.assert_array_equal(read_snapshots(recording(data=words(Y[:4])), 4), Y[:4])


def test_annotations_count_from_the_offset(caplog):
    annotations = [{"sample_start": 1002, "sample_count": 6}]
    captures = [{"sample_start": 1000}]
    name = recording(captures=captures, annotations=annotations, offset=1000)
    np.testing.assert_array_equal(read_snapshots(name), Y)
    assert not caplog.text
    recording(data=words(Y)[:-3], captures=captures, annotations=annotations, offset=1000)
    np.testing.assert_array_equal(read_snapshots(name), Y[:-1])
    assert "13 bytes are not read" in caplog.text and "before its last annotation" in caplog.text


def test_receivers_go_by_their_index_in_a_list_a_collection_and_an_archive():
    names = receivers()
    sigmf.SigMFCollection(names).tofile("all")
    with tarfile.open("all.sigmf", "w") as archive:
        for path in Path().glob("?.sigmf-*"):
            archive.add(path, f"{path.stem}/{path}")
    for source in (names, "all.sigmf-collection", "all.sigmf"):
        np.testing.assert_array_equal(read_snapshots(source, 4), Y)
    with pytest.raises(InputError, match="only some of an array's receivers"):
        read_snapshots(names[0], 4)


def test_without_an_index_the_collection_gives_the_order():
    names = [recording(name, words(Y[:, m]), num_channels=1) for name, m in ORDER.items()]
    sigmf.SigMFCollection(names).tofile("all")
    np.testing.assert_array_equal(read_snapshots("all.sigmf-collection"), Y)


def test_an_archive_that_the_library_wrote_and_its_checksum():
    written = sigmf.fromfile(recording())
    written.tofile("whole.sigmf", toarchive=True), written.tofile("y.sigmf-meta", overwrite=True)
    np.testing.assert_array_equal(read_snapshots("whole.sigmf"), Y)
    Path("y.sigmf-data").write_bytes(words(Y + 1))
    with pytest.raises(InputError, match="do not match its core:sha512"):
        read_snapshots("y.sigmf-meta")


def test_a_stated_phase_offset_is_removed():
    names = receivers()
    captures = [{"sample_start": 0, "spatial__phase_offset": 90}]
    recording("a", words(1j * Y[:, 1]), captures, num_channels=1, spatial__channel_index=1)
    np.testing.assert_allclose(read_snapshots(names), Y, atol=1e-4)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"sample_rate": 2e6}, "core:sample_rate 2000000, and c.sigmf-meta has 1000000"),
        ({"offset": 64}, "core:offset 64"),
        ({"spatial__channel_index": 0}, "channel_index of its own, got 0, like"),
        ({"datatype": "rf32_le"}, "complex samples.*'rf32_le'"),
        ({"extensions": [{"name": "acme", "version": "1", "optional": False}]}, "extension 'acme'"),
    ],
)
def test_refusals(fields, message):
    names = receivers(sample_rate=1e6)
    recording("d", words(Y[:, 2]), **{"num_channels": 1, "spatial__channel_index": 2} | fields)
    with pytest.raises(InputError, match=f"^d.sigmf-meta.*{message}"):
        read_snapshots(names)


def test_an_optional_extension_is_no_obstacle_and_a_missing_dataset_is_named():
    name = recording(extensions=[{"name": "acme", "version": "1", "optional": True}])
    np.testing.assert_array_equal(read_snapshots(name), Y)
    Path("y.sigmf-data").unlink()
    with pytest.raises(InputError, match=r"y\.sigmf-data cannot be read: No such file"):
        read_snapshots(name)
