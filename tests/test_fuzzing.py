import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzzing import READERS, survives

TOKENS = [b"", b"-1", b"0", b"1e999", b"nan", b"9" * 12, b"\n", b",", b"[", b"\xff" * 4, bytes(4)]
EDIT = st.tuples(
    st.floats(0, 1), st.integers(0, 8), st.sampled_from(TOKENS) | st.binary(max_size=4)
)


@pytest.mark.parametrize("reader", READERS)
def test_some_seeds_are_read(reader, tmp_path):
    assert sum(survives(reader, seed, tmp_path) for seed in READERS[reader][2]) >= 2


@pytest.mark.parametrize("reader", READERS)
@settings(max_examples=150)
@given(
    seed=st.integers(0, 19),
    edits=st.lists(EDIT, min_size=1, max_size=3),
    keeps_length=st.booleans(),
)
def test_a_damaged_file_gives_a_result_or_an_input_error(
    reader, tmp_path_factory, seed, edits, keeps_length
):
    seeds = READERS[reader][2]
    content = bytearray(seeds[seed % len(seeds)])
    for share, length, new in edits:
        at = int(share * len(content))
        content[at : at + (len(new) if keeps_length else length)] = new
    survives(reader, bytes(content), tmp_path_factory.getbasetemp())
