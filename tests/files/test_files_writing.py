"""A file is written in full and reads back, or the old one stays."""

import os
from contextlib import suppress

import numpy as np
import pytest
from matplotlib.figure import Figure

import torchamp
from torchamp._files import atomic_file, read_array, write_arrays, write_figure
from torchamp._files.pictures import write_pictures

X = np.random.default_rng(0).normal(size=(20, 25))
WRITERS = {
    **dict.fromkeys(["x.npy", "x.npz", "x.mat", "x.csv"], lambda p: write_arrays(p, {"x": X})),
    **dict.fromkeys(["x.png", "x.tif"], lambda path: write_pictures(path, X[None])),
    **dict.fromkeys(["x.svg", "x.pdf"], lambda path: write_figure(path, Figure(), dpi=10)),
    "x.safetensors": lambda path: torchamp.save(torchamp.UnrolledAMP(2), path),
}


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("name", ["x.npy", "x.NPZ", "x.mat", "x.csv"])
def test_written_values_read_back_exactly(tmp_path, name, dtype):
    x = (X + 1j * X[::-1].round() if "c" in dtype else X)[:2, :3].astype(dtype) / 3e7
    write_arrays(tmp_path / name, {"x": x})
    assert read_array(tmp_path / name).astype(dtype).tolist() == x.tolist()
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("name", WRITERS)
def test_a_disk_that_fills_at_any_point_leaves_the_old_file(tmp_path, name, full_disk):
    WRITERS[name](path := tmp_path / name)
    size = path.stat().st_size
    path.write_text("old")
    for room in 0, size // 2, size - 20:
        with pytest.raises(OSError, match=f"left as it was.*{name}"), full_disk(room):
            WRITERS[name](path)
        assert path.read_text() == "old"
        assert os.listdir(tmp_path) == [name]


def test_a_failure_that_the_writer_drops_still_counts(tmp_path, full_disk):
    with (
        pytest.raises(OSError, match="left as it was"),
        full_disk(10),
        atomic_file(tmp_path / "x") as file,
        suppress(OSError),
    ):
        file.write(bytes(100_000))
    assert not os.listdir(tmp_path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "x.npy").write_text("old")
    with pytest.raises(ValueError, match="allow_pickle"):
        write_arrays(path, {"x": np.array([None])})
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["x.npy"]


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions and links")
def test_replacing_keeps_permissions_and_links(tmp_path):
    (ordinary := tmp_path / "ordinary").touch()
    with atomic_file(target := tmp_path / "target") as file:
        file.write(b"old")
    assert target.stat().st_mode == ordinary.stat().st_mode

    target.chmod(0o640)
    (link := tmp_path / "link").symlink_to(target)
    with atomic_file(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)
