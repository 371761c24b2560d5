"""Whatever its bytes, a file gives an array or an error that names it."""

import json
import random

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from torchamp._files import FileError, base, parsing, read_array

PIECES = [
    *("1", "-1", "0", "0110", "2.5", "1,5", "1e3", "nan", "1+2i", "(1-1j)", "i", "TRUE", "1.234"),
    *(",", ";", "\t", " ", "\n", "\r\n") * 4,
    *('"', "#", "#NV", "%", "sep=", "|", "time", "Q", "I", "12:00", "n/a", "_", "٣", "²", "\xa0"),
]


def outcome(path, **hints):
    try:
        array = read_array(path, **hints)
    except FileError as error:
        message = str(error)
    else:
        assert array.size
        return array
    assert message.startswith(f"{path}: ")
    return message


def random_text(draw):
    """Rows of one pattern, so that many are tables, with a few pieces strewn among them."""
    row = draw.choice(",;\t ").join(draw.choices(PIECES[:13], k=draw.randint(1, 4)))
    parts = [*row, "\n"] * draw.randint(0, 12)
    for piece in draw.choices(PIECES, k=draw.choice([1, 2, 20])):
        parts.insert(draw.randint(0, len(parts)), piece)
    return "".join(parts)


def test_text_reads_the_same_through_numpy_and_cell_by_cell(tmp_path, monkeypatch):
    def decline(*_):
        raise ValueError

    path, arrays = tmp_path / "y.csv", 0
    for draw in map(random.Random, range(500)):
        path.write_bytes((text := random_text(draw)).encode())
        hints = {"length": draw.choice([None, 2, 4]), "finite": False, "pairs": draw.random() < 0.5}
        quick = outcome(path, **hints)
        with monkeypatch.context() as patch:
            patch.setattr(parsing, "_parse_block", decline)
            np.testing.assert_equal(outcome(path, **hints), quick, repr(text))
        assert "damaged" not in str(quick), text  # which would be an exception of our own
        arrays += not isinstance(quick, str)
    assert arrays > 50


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.mat", "a.npy", "a.csv", "a.pgm", "a.sigmf-meta"])
def test_changed_bytes(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(base, "memory_limit", lambda: 1 << 20)
    scipy.io.savemat("a.mat", {"s": {"A": scipy.sparse.csc_array(1j * np.eye(3)), "n": "hi"}})
    np.save("a.npy", np.eye(3))
    np.savetxt("a.csv", np.eye(3), "%g", header="a b c", encoding="utf-16")
    (tmp_path / "a.pgm").write_bytes(b"P5 2 2 7\n\1\2\3\4")
    (tmp_path / "a.sigmf-data").write_bytes(bytes(16))
    about = {"core:datatype": "ci16_le", "core:num_channels": 2}
    (tmp_path / "a.sigmf-meta").write_text(json.dumps({"global": about}))
    sound = (path := tmp_path / name).read_bytes()
    assert not isinstance(outcome(path), str)
    for draw in map(random.Random, range(150)):
        data = bytearray(sound)
        for _ in range(draw.randint(1, 3)):
            data[draw.randrange(len(data))] = draw.choice([0, 255, draw.randrange(256)])
        path.write_bytes(data)
        outcome(path)
