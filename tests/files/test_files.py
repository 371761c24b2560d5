"""Binary formats, limits, layouts and writers."""

import io
import os
import pickle
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import safetensors.torch
import scipy.io
import scipy.sparse
import torch

from torchamp._files import (
    FileError,
    read_array,
    read_matrix,
    signal_layout,
)

REAL = np.array([[0.5, 0, -3], [0, 2, 0.25]])
ARRAYS = {
    "double": REAL,
    "single": REAL.astype("f4"),
    "int8": REAL.astype("i1"),
    "logical": REAL > 0,
    "complex": REAL + 2j * REAL[::-1],
}
MATLAB_SAMPLES = Path(scipy.io.__file__).parent / "matlab/tests/data"


def save_mat73(path, variables):
    """Lay out `variables` as MATLAB's `save -v7.3` does."""

    def stored(array):
        if array.dtype.kind == "c":
            return np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
        return array.T.astype("u1") if array.dtype == bool else array.T

    with h5py.File(path, "w", userblock_size=512) as root:
        for name, array in variables.items():
            if scipy.sparse.issparse(array):
                node = root.create_group(name)
                node.attrs["MATLAB_sparse"] = np.uint64(array.shape[0])
                node["data"] = stored(array.data)
                node["ir"], node["jc"] = array.indices.astype("u8"), array.indptr.astype("u8")
            else:
                node = root.create_dataset(name, data=stored(array))
            node.attrs["MATLAB_class"] = np.bytes_("logical" if array.dtype == bool else "double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def tensors(variables):
    return {name: torch.tensor(array) for name, array in variables.items()}


CONTAINERS = {
    "plain.npz": lambda path, variables: np.savez(path, **variables),
    "zipped.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v6.mat": scipy.io.savemat,
    "v7.MAT": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": save_mat73,
    "dict.pt": lambda path, variables: torch.save(tensors(variables), path),
    "a.safetensors": lambda path, variables: safetensors.torch.save_file(tensors(variables), path),
}
SPARSE = {
    "scipy.npz": scipy.sparse.save_npz,
    "v6.mat": lambda path, matrix: scipy.io.savemat(path, {"A": matrix}),
    "v73.mat": lambda path, matrix: save_mat73(path, {"A": matrix}),
    "coo.pt": lambda path, matrix: torch.save(
        torch.sparse_coo_tensor(
            np.stack(matrix.tocoo().coords), matrix.data, matrix.shape, check_invariants=True
        ),
        path,
    ),
}


@pytest.mark.parametrize("kind", ARRAYS)
@pytest.mark.parametrize("name", CONTAINERS)
def test_formats(tmp_path, name, kind):
    expected = ARRAYS[kind].astype("c8") if kind == "complex" else ARRAYS[kind]
    CONTAINERS[name](tmp_path / name, {"A": expected})
    array = read_array(tmp_path / name)
    assert array.tolist() == expected.tolist()
    assert array.dtype == expected.dtype or (name, kind) == ("v73.mat", "logical")
    assert array.flags.writeable
    assert array.flags.c_contiguous


@pytest.mark.parametrize("name", CONTAINERS)
def test_one_of_several_variables_must_be_named(tmp_path, name):
    path = tmp_path / name
    CONTAINERS[name](path, {"A": REAL, "y": -REAL.T.copy()})
    assert read_array(f"{path}:A").tolist() == REAL.tolist()
    assert read_array(f"{path}:y").tolist() == (-REAL.T).tolist()
    with pytest.raises(FileError, match=rf"several arrays: A \(2 x 3\), y \(3 x 2\).*{name}:NAME"):
        read_array(path)
    with pytest.raises(FileError, match="no array 'B'"):
        read_array(f"{path}:B")


@pytest.mark.parametrize("dtype", [">f8", ">i2", ">c16", np.longdouble])
def test_npy_of_any_byte_order_suits_torch(tmp_path, dtype):
    np.save(tmp_path / "a.npy", np.asfortranarray(4 * REAL, dtype))
    assert torch.from_numpy(read_array(tmp_path / "a.npy")).tolist() == (4 * REAL).tolist()


def test_tensors_that_numpy_cannot_view(tmp_path):
    z = torch.tensor(ARRAYS["complex"], requires_grad=True)
    torch.save({"half": torch.tensor(REAL).bfloat16(), "conj": z.conj()}, tmp_path / "a.pt")
    assert read_array(tmp_path / "a.pt:half").tolist() == REAL.tolist()
    assert read_array(tmp_path / "a.pt:conj").tolist() == ARRAYS["complex"].conj().tolist()


def test_an_array_on_its_own_comes_before_text_structs_and_cells(tmp_path):
    others = {"note": "hello", "options": {"tol": 1}, "cell": np.array([1, "a"], dtype=object)}
    scipy.io.savemat(tmp_path / "a.mat", {**others, "A": REAL})
    assert read_array(tmp_path / "a.mat").tolist() == REAL.tolist()
    scipy.io.savemat(tmp_path / "a.mat", others | {"options": {"name": "a"}})
    with pytest.raises(FileError, match="no numeric array"):
        read_array(tmp_path / "a.mat")


@pytest.mark.skipif(not MATLAB_SAMPLES.is_dir(), reason="SciPy was installed without its tests")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_files_that_matlab_wrote_agree_with_scipy():
    kinds = ["matrix", "3dmatrix", "complex", "minus", "sparse", "sparsecomplex"]
    versions = ["6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"]  # SOL2 is big-endian
    names = [f"test{kind}_{version}" for kind in kinds for version in versions]
    for path in (MATLAB_SAMPLES / f"{name}.mat" for name in [*names, "logical_sparse"]):
        (expected,) = (v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__"))
        expected = expected.toarray() if scipy.sparse.issparse(expected) else expected
        assert read_array(path).tolist() == expected.tolist()
    version_73 = read_array(MATLAB_SAMPLES / "testhdf5_7.4_GLNX86.mat")
    np.testing.assert_allclose(version_73, [np.arange(9) * np.pi / 4])


@pytest.mark.parametrize("kind", ["double", "logical", "complex"])
@pytest.mark.parametrize("name", SPARSE)
def test_small_sparse_matrices_become_dense(tmp_path, name, kind):
    SPARSE[name](tmp_path / name, scipy.sparse.csc_array(ARRAYS[kind]))
    assert read_matrix(tmp_path / name).tolist() == ARRAYS[kind].tolist()


@pytest.mark.parametrize("name", SPARSE)
def test_large_sparse_matrices_stay_sparse(tmp_path, name):
    matrix = scipy.sparse.csc_array(([2.0, -3.0], ([7, 999_999], [0, 5])), shape=(10**6, 10**5))
    SPARSE[name](tmp_path / name, matrix)
    assert (read_matrix(tmp_path / name) != matrix).nnz == 0


def test_sparse_indices_out_of_range_are_refused(tmp_path):
    matrix = scipy.sparse.csc_array(REAL)
    matrix.indices[0] = 10**6
    save_mat73(tmp_path / "a.mat", {"A": matrix})
    with pytest.raises(FileError, match="damaged"):
        read_matrix(tmp_path / "a.mat")


def test_more_data_than_memory_holds_is_refused_unread(tmp_path):
    shape, header = (10**7, 10**7), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    torch.save(torch.ones(1).expand(shape), tmp_path / "a.pt")
    scipy.io.savemat(v6 := tmp_path / "v6.mat", {"A": REAL})
    v6.write_bytes(v6.read_bytes().replace(struct.pack("ii", 2, 3), struct.pack("ii", *shape)))
    save_mat73(tmp_path / "v73.mat", {})
    with h5py.File(tmp_path / "v73.mat", "r+") as root:
        root.create_dataset("A", shape, "f8", chunks=(1, 8)).attrs["MATLAB_class"] = "double"
    for path in tmp_path.iterdir():
        with pytest.raises(FileError, match=f"{path.name}: .* GiB, and the limit is"):
            read_array(path)


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    np.save(tmp_path / "a.npy", np.array([Marker()]))
    np.savez(tmp_path / "a.npz", A=np.array([Marker()]))
    torch.save(Marker(), tmp_path / "a.pt")
    (tmp_path / "b.npy").write_bytes(pickle.dumps(Marker()))
    for path in list(tmp_path.iterdir()):
        with pytest.raises(FileError, match=path.name):
            read_array(path)
    assert not (tmp_path / "unpickled").exists()


def test_arrays_appended_to_one_npy_are_not_dropped(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        np.save(file, REAL)
        np.save(file, REAL)
    with pytest.raises(FileError, match="More follows its first array"):
        read_array(tmp_path / "a.npy")


@pytest.mark.parametrize("name", CONTAINERS)
def test_truncated_files_are_refused(tmp_path, name):
    CONTAINERS[name](path := tmp_path / name, {"A": REAL})
    data = path.read_bytes()
    for size in np.linspace(0, len(data) - 1, 30, dtype=int):
        path.write_bytes(data[:size])
        with pytest.raises(FileError, match=name):
            read_array(path)


@pytest.mark.parametrize("name", ["zipped.npz", "v7.MAT", "dict.pt"])
def test_formats_with_a_checksum_never_give_wrong_values(tmp_path, name):
    CONTAINERS[name](path := tmp_path / name, {"A": REAL})
    data = path.read_bytes()
    for position in range(0, len(data), 1 + len(data) // 200):
        path.write_bytes(data[:position] + bytes([data[position] ^ 0x10]) + data[position + 1 :])
        try:
            assert read_array(path).tolist() == REAL.tolist()
        except FileError:
            continue


def test_wrong_paths(tmp_path):
    (tmp_path / "a.doc").write_bytes(b"binary\0")
    with pytest.raises(FileError, match=r"real format: \.npy"):
        read_array(tmp_path / "a.doc")
    with pytest.raises(FileError, match="folder"):
        read_array(tmp_path)
    with pytest.raises(FileNotFoundError):
        read_array(tmp_path / "missing.mat:A")


@pytest.mark.parametrize(
    ("shape", "choice", "expected"),
    [
        ((5,), None, "rows"),
        ((5,), "columns", "rows"),
        ((2, 5), None, "rows"),
        ((5, 1), None, "columns"),
        ((5, 5), "columns", "columns"),
    ],
)
def test_layout(shape, choice, expected):
    assert signal_layout(shape, 5, choice, option="--layout") == expected


@pytest.mark.parametrize(
    ("shape", "choice", "message"),
    [
        ((5, 5), None, "square.*--layout"),
        ((5, 2), "rows", "rows of 5 entries"),
        ((4, 3), None, "rows or columns of 5 entries"),
        ((5, 3, 5), None, "both ends.*--layout"),
        ((), None, "a vector or a table"),
    ],
)
def test_unclear_layout(shape, choice, message):
    with pytest.raises(FileError, match=message):
        signal_layout(shape, 5, choice, option="--layout")


@pytest.mark.slow
def test_the_command_line_loads_no_heavy_library():
    heavy = "{'scipy', 'h5py', 'matplotlib', 'lightning'}"
    code = (
        f"import sys, torchamp.cli as c; c.main(['--help']); assert not {heavy} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
