"""PyTorch's .pt, and .safetensors."""

import pickle
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchamp._files.base import Entries, FileError, Group, Variable, check_size, damaged


def load_torch(path: Path, weights_only: bool = True) -> Any:
    """What `torch.save` wrote to a local file, on the CPU. Nothing else here unpickles."""
    with path.open("rb") as file, torch.sparse.check_sparse_tensor_invariants():
        if file.read(1) != pickle.PROTO:  # since version 1.6, PyTorch writes a zip archive
            with zipfile.ZipFile(file) as archive:
                check_size([sum(member.file_size for member in archive.infolist())])
                has_checksums = any(member.CRC for member in archive.infolist())
                if has_checksums and (member := archive.testzip()):
                    raise damaged(f"{member} fails its checksum")
        check_size([path.stat().st_size])
        file.seek(0)
        return torch.load(file, map_location="cpu", weights_only=weights_only)


@contextmanager
def open_pt(path: Path) -> Iterator[Entries]:
    try:
        content = load_torch(path)
    except pickle.UnpicklingError:
        raise FileError(
            "It holds Python objects other than tensors, which are never unpickled. "
            "Save a tensor or a dict of tensors."
        ) from None
    yield _members(content if isinstance(content, Mapping | list | tuple) else {"": content})


def _members(content: Any) -> Entries:
    items = content.items() if isinstance(content, Mapping) else enumerate(content)
    return {
        str(name): Variable(tuple(value.shape), partial(_convert, value))
        if isinstance(value, Tensor)
        else Group("/", partial(_members, value))
        for name, value in items
        if isinstance(value, Tensor | Mapping | list | tuple)
    }


@contextmanager
def open_safetensors(path: Path) -> Iterator[dict[str, Variable]]:
    from safetensors import safe_open

    with safe_open(path, framework="pt") as file:

        def load(name: str) -> Any:
            part = file.get_slice(name)
            check_size(part.get_shape(), 8 if part.get_dtype().endswith("64") else 4)
            return _convert(file.get_tensor(name)).copy()  # let go of the mapped file

        names = file.keys()
        yield {
            name: Variable(tuple(file.get_slice(name).get_shape()), partial(load, name))
            for name in names
        }


def _convert(tensor: Tensor) -> Any:
    """`tensor` as a NumPy or SciPy array, in single precision if it had less."""
    dtype = tensor.dtype
    if tensor.is_complex() and dtype.itemsize < 8:
        dtype = torch.complex64
    elif tensor.is_floating_point() and dtype.itemsize < 4:
        dtype = torch.float32
    if tensor.layout == torch.strided:
        check_size(tensor.shape, dtype.itemsize)  # an expanded view is larger than its file
        return tensor.to(dtype).contiguous().numpy(force=True)

    import scipy.sparse

    entries = tensor.detach().to_sparse_coo().coalesce()
    if entries.ndim != 2 or entries.dense_dim():
        check_size(tensor.shape, dtype.itemsize)
        return _convert(entries.to_dense())
    indices = tuple(entries.indices().numpy())
    return scipy.sparse.coo_array((_convert(entries.values()), indices), shape=tensor.shape)
