"""The safetensors file: a header with a checksum, and tensors."""

import hashlib
import json
from collections.abc import Mapping
from itertools import starmap
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

VERSION = 4
_COMPLEX = ":complex"


def encode(header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> bytes:
    packed = dict(starmap(_pack, tensors.items()))
    text = json.dumps({**header, "sha256": _digest(header, packed)}, sort_keys=True)
    return safetensors.torch.save(packed, {"torchamp": text})


def read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    path.open("rb").close()  # safetensors would call an unreadable file missing
    try:
        with safetensors.safe_open(path, "pt") as file:
            if "torchamp" not in (metadata := file.metadata() or {}):
                raise ValueError("It holds no torchamp network. Write one with torchamp.save.")
            header = _parse(metadata["torchamp"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        if path.suffix == ".ckpt":
            raise ValueError(
                "This is Lightning's record of a run. The network is in network.safetensors, "
                "which a finished `torchamp fit` leaves beside it."
            ) from None
        raise damaged(error) from None
    if header.pop("sha256") != _digest(header, tensors):
        raise damaged("its checksum does not match")
    return header, dict(starmap(_unpack, tensors.items()))


def _parse(text: str) -> dict[str, Any]:
    try:
        header = json.loads(text)
    except (ValueError, RecursionError):
        raise damaged("its settings are not JSON") from None
    if header["version"] > VERSION:
        raise ValueError(
            f"It has format version {header['version']}, and this release reads up to version "
            f"{VERSION}. Upgrade torchamp."
        )
    return header


def _pack(name: str, tensor: Tensor) -> tuple[str, Tensor]:
    """An entry that safetensors takes: real, contiguous, and sharing no memory."""
    tensor = tensor.detach().cpu()
    if tensor.is_complex():
        name, tensor = name + _COMPLEX, torch.view_as_real(tensor.resolve_conj())
    return name, tensor.clone(memory_format=torch.contiguous_format)


def _unpack(name: str, tensor: Tensor) -> tuple[str, Tensor]:
    if name.endswith(_COMPLEX):
        return name.removesuffix(_COMPLEX), torch.complex(tensor[..., 0], tensor[..., 1])
    return name, tensor


def _digest(header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(name.encode() + tensor.reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def damaged(reason: object) -> ValueError:
    return ValueError(f"It is damaged or not a checkpoint ({reason}). Save or copy it again.")
