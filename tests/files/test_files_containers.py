"""Structs, groups, old MAT-files and pictures, as the libraries that define them write them."""

import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from numpy.testing import assert_array_equal
from PIL import Image

from torchamp._files import FileError, base, read_array, read_matrix

PHI = np.arange(6.0).reshape(2, 3)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("compressed", [False, True])
def test_fields_of_structs(compressed):
    shots = np.array([(PHI,), (-PHI,)], dtype=[("y", object)])
    rig = {"note": "hi", "none": [], "Phi": PHI, "adc": {"S": scipy.sparse.csc_array(PHI * 1j)}}
    scipy.io.savemat("run.mat", {"rig": rig, "shots": shots}, do_compression=compressed)
    for name, expected in ("rig.Phi", PHI), ("rig.adc.S", PHI * 1j), ("shots(2).y", -PHI):
        assert_array_equal(read_array(f"run.mat:{name}"), expected)
    with pytest.raises(FileError, match=r"only: .*rig.Phi \(2 x 3\), rig.adc.S .* shots\(1\).y"):
        read_array("run.mat:rig")
    with pytest.raises(FileError, match="is text"):
        read_array("run.mat:rig.note")


def test_a_struct_that_is_too_large_does_not_stand_in_the_way(monkeypatch):
    scipy.io.savemat("run.mat", {"rig": {"Phi": np.ones(10_000)}, "y": PHI}, do_compression=True)
    monkeypatch.setattr(base, "memory_limit", lambda: 1000)
    assert_array_equal(read_array("run.mat"), PHI)
    with pytest.raises(FileError, match="limit"):
        read_array("run.mat:rig.Phi")


def test_a_struct_of_version_7_3():
    with h5py.File("run.mat", "w", userblock_size=512) as file:
        file.create_group("rig").attrs["MATLAB_class"] = np.bytes_("struct")
        file["rig"].create_dataset("Phi", data=PHI.T).attrs["MATLAB_class"] = np.bytes_("double")
    with open("run.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_array_equal(read_array("run.mat:rig.Phi"), PHI)


def test_version_4(monkeypatch):
    arrays = {"A": PHI, "C": PHI * (1 + 2j), "S": scipy.sparse.csc_array(PHI)}
    scipy.io.savemat("old.mat", arrays | {"note": "hi"}, format="4")
    for name, expected in ("A", PHI), ("C", arrays["C"]), ("S", PHI):
        assert_array_equal(read_matrix(f"old.mat:{name}"), expected)
    monkeypatch.setattr(base, "memory_limit", lambda: 10)
    with pytest.raises(FileError, match="limit"):
        read_array("old.mat:A")


def test_hdf5():
    with h5py.File("other.h5", "w") as file:
        file["secret"] = PHI
    with h5py.File("lab.h5", "w") as file:
        file["day1/bits"], file["day1/name"], file["wave"] = PHI > 2, "text", PHI * 1j
        file["pairs"] = np.array([(1, -2), (3, 4)], dtype=[("I", ">i2"), ("Q", ">i2")])
        file["day1/again"], file["away"] = file["day1"], h5py.ExternalLink("other.h5", "secret")
        file.create_dataset("huge", (2**20, 2**20), "f8")
    assert_array_equal(read_array("lab.h5:day1/bits"), PHI > 2)
    assert_array_equal(read_array("lab.h5:/wave"), PHI * 1j)
    assert_array_equal(read_array("lab.h5:pairs"), [1 - 2j, 3 + 4j])
    for name, cause in (
        ("", "day1/bits"),
        (":day1/name", "text"),
        (":away", "link"),
        (":huge", "limit"),
    ):
        with pytest.raises(FileError, match=cause):
            read_array(f"lab.h5{name}")


def test_an_outer_array_is_not_preferred_to_data_in_a_group():
    times, volts = np.arange(40.0), np.ones(40)
    scipy.io.savemat("y.mat", {"time": times, "ch1": {"volts": volts}})
    torch.save({"time": torch.tensor(times), "ch1": {"volts": torch.ones(40)}}, "y.pt")
    with h5py.File("y.h5", "w") as file:
        file["rate"], file["ch1/volts"] = 1e3, volts[:4]
    for name, inner in ("y.mat", "ch1.volts"), ("y.pt", "ch1/volts"), ("y.h5", "ch1/volts"):
        with pytest.raises(FileError, match=f"several arrays: .*{inner}"):
            read_array(name)
        assert (read_array(f"{name}:{inner}") == 1).all()


def test_one_outer_array_is_taken_with_a_note_unless_it_is_an_axis(caplog):
    volts = np.sin(np.arange(40.0))
    scipy.io.savemat("y.mat", {"y": volts, "rig": {"times": np.arange(40.0), "A": np.eye(40)}})
    with caplog.at_level("INFO", "torchamp"):
        assert_array_equal(read_array("y.mat").ravel(), volts)
    assert "took the array 'y'. For another, write y.mat:NAME" in caplog.text


def test_unusual_but_sound_files_are_read(tmp_path):
    torch.save(torch.tensor(PHI), "old.pt", _use_new_zipfile_serialization=False)
    np.savez("noted.npz", PHI)
    with zipfile.ZipFile("noted.npz", "a") as archive:
        archive.writestr("README", "Measured on Monday.")
    scipy.io.savemat(path := tmp_path / "flushed.mat", {"A": PHI})
    data, stream = path.read_bytes(), zlib.compressobj()
    packed = stream.compress(data[128:]) + stream.flush(zlib.Z_SYNC_FLUSH)
    path.write_bytes(data[:128] + struct.pack("<II", 15, len(packed)) + packed)
    for name in "old.pt", "noted.npz", "flushed.mat":
        assert_array_equal(read_array(name), PHI)


def test_a_sound_file_that_cannot_be_read_is_not_called_damaged():
    with h5py.File("A.h5", "w") as file:
        options = {"chunks": (2, 2), "compression": 511, "allow_unknown_filter": True}
        file.create_dataset("A", (2, 2), "f8", **options).id.write_direct_chunk((0, 0), bytes(32))
    with pytest.raises(FileError, match="lacks its compression filter"):
        read_array("A.h5")
    for name in "y.xlsx", "y.ods", "renamed.csv":
        with zipfile.ZipFile(name, "w") as archive:
            archive.writestr("xl/workbook.xml", "<workbook/>")
        with pytest.raises(FileError, match=r"workbook\. Save .* as CSV"):
            read_array(name)


def test_an_object_array_is_named_as_the_cause():
    ragged = np.array([[1], [1, 2]], dtype=object)
    np.save("y.npy", ragged)
    np.savez("alone.npz", y=ragged)
    np.savez("both.npz", y=ragged, A=PHI)
    for source in "y.npy", "alone.npz", "both.npz:y":
        with pytest.raises(FileError, match="object array"):
            read_array(source)


def test_a_folder_of_pictures_is_a_stack_in_the_order_of_its_numbers(tmp_path):
    for number in 10, 2, 1:
        Image.fromarray(np.full((2, 3), number, np.uint8)).convert("RGB").save(f"p{number}.png")
    assert_array_equal(read_array(tmp_path, integers=True)[:, 0, 0], [1, 2, 10])
    np.testing.assert_allclose(read_array(tmp_path)[-1], np.full((2, 3), 10 / 255))
    Image.new("L", (4, 4)).save("p11.png")
    with pytest.raises(FileError, match=r"p11.png is 1 x 4 x 4"):
        read_array(tmp_path)


@pytest.mark.parametrize(("kind", "dtype"), [("int8", "i1"), ("int16", "<i2"), ("int16be", ">i2")])
def test_raw_values(kind, dtype):
    np.array([-100, 1, 127], dtype).tofile("capture.bin")
    assert read_array("capture.bin", raw=kind).tolist() == [-100, 1, 127]
    with pytest.raises(FileError, match="no whole number"):
        read_array("capture.bin", raw="float32")
