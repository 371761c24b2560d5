"""Networks in safetensors files: no pickle, and no import of anything that a file names.

Format 1. The metadata's one entry, "torchamp", is JSON with the keys `version`, `network` (the
plain arguments of `UnrolledAMP`), `prior` and `channel` (each a `kind` and its `arguments`) and
`sha256`. The tensors are those of `state_dict`, but the shared prior's and channel's appear once,
as "prior.*" and "channel.*". A 1-bit channel's thresholds are the tensor "thresholds". A complex
tensor is stored as real pairs, with ":complex" after its name.

Format 2 adds the priors "clustered", "groups", "low-rank" and "u-net"; the `settings` of a
`Denoiser`; a channel's `fault_rate`, `offset`, `ideal` and `codes`, and names in its `fixed`; and
the tensor "edges" where those differ between measurements. A network that uses none of them gets
format 1.
"""

import errno
import hashlib
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from itertools import starmap
from pathlib import Path
from typing import Any, cast

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchamp._files.atomic import atomic_file
from torchamp._network import MOST_PARTS, UnrolledAMP
from torchamp._numerics.inputs import as_shape
from torchamp.channels import Channel, Gaussian, OneBit, Quantized
from torchamp.channels._converter import Converter
from torchamp.operators import Wavelet
from torchamp.priors import (
    BernoulliGaussianMixture,
    Clustered,
    Denoiser,
    Groups,
    LowRankMixture,
    Prior,
    UNet,
)

_VERSION = 2
_COMPLEX = ":complex"
_LEVELS = ("thresholds", "edges")  # the arguments of channels that may be tensors
_MOST_ENTRIES = 2**27  # of a prior, so that a small file cannot claim all memory
_BUILT_IN: dict[str, dict[str, type[nn.Module]]] = {
    "prior": {
        "mixture": BernoulliGaussianMixture,
        "clustered": Clustered,
        "groups": Groups,
        "low-rank": LowRankMixture,
    },
    "channel": {"one-bit": OneBit, "quantized": Quantized, "gaussian": Gaussian},
}


def save(network: UnrolledAMP, path: str | os.PathLike[str]) -> None:
    """Write a network's settings and weights to a safetensors file, atomically.

    The file holds no code. For your own prior, channel or denoising module, `load` will need an
    instance, into which it puts the weights.
    """
    _check_reproducible(network)
    tensors = {_stored_name(name): value for name, value in network.state_dict().items()}
    if others := [name for name, value in tensors.items() if not isinstance(value, Tensor)]:
        raise ValueError(f"Only tensors can be saved, and {others[0]} is none. Make it a buffer.")
    levels, channel = _levels(network.channel), describe(network.channel)
    tensors |= levels
    prior = describe(network.prior)
    first_format = (
        prior["kind"] in ("mixture", "own")
        and "settings" not in prior
        and channel.get("arguments", {}).keys() <= {"noise_var", "fixed", "edges"}
        and "edges" not in levels
    )
    tensors = dict(starmap(_pack, tensors.items()))
    header = {
        "version": 1 if first_format else _VERSION,
        "network": network.settings,
        "prior": prior,
        "channel": channel,
    }
    _check_sizes(header)
    header["sha256"] = _digest(header, tensors)
    content = safetensors.torch.save(tensors, {"torchamp": json.dumps(header, sort_keys=True)})
    with atomic_file(os.path.expanduser(path)) as file:
        file.write(content)


def load(
    source: str | os.PathLike[str],
    *,
    prior: Prior | None = None,
    channel: Channel | None = None,
    shape: Sequence[int] | None = None,
) -> UnrolledAMP:
    """The network in a file that `save` wrote, or the shipped one of that name, on the CPU.

    Args:
        source: A file or a run's folder; "photographs" or "digits"; or "gaussian", "binary",
            "correlated" or "ill-conditioned", each of which has a twin without the built-in
            estimation, such as "gaussian-learned-only".
        prior: Takes the place of the saved prior, and receives its weights. It is needed if
            that was your own class or module. A `priors.Denoiser` also gets the saved `rms`.
        channel: The same for the channel.
        shape: That of the signals, for a network with a denoiser: (1, height, width) for grey
            photographs, and (3, height, width) for colour. By default, that of its training.

    Example:
        >>> len(load("correlated").layers)
        10
    """
    path = _network_file(source)
    try:
        header, tensors = _read(path)
        _check_sizes(header)
        levels = {name: tensors.pop(name) for name in _LEVELS if name in tensors}
        levels |= {k: nn.Parameter(v) for k, v in levels.items() if f"channel.{k}" in tensors}
        network = UnrolledAMP(
            **header["network"],
            prior=build("prior", header["prior"]) if prior is None else prior,
            channel=build("channel", header["channel"], **levels) if channel is None else channel,
        )
        if isinstance(network.prior, Denoiser) and "settings" in header["prior"]:
            network.prior.adopt(**header["prior"]["settings"])
        _fill(network, tensors)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except (AttributeError, KeyError, TypeError) as error:
        if prior is not None or channel is not None:  # the fault may be theirs
            raise
        raise ValueError(f"{path}: {_damaged(repr(error))}") from error
    if shape is not None:
        if not isinstance(network.prior, Denoiser):
            raise ValueError(f"{path}: Only a network with a denoiser takes a shape. Leave it out.")
        network.prior.shape = as_shape(shape)
    return network


def locate(source: str | os.PathLike[str], folder: str, suffix: str) -> Path:
    """The file `source`, or else the one of that name which is installed in torchamp.`folder`."""
    path = Path(os.path.expanduser(source))
    if path.is_file():
        return path
    shipped = {
        file.name.removesuffix(suffix): Path(str(file))
        for file in files(f"torchamp.{folder}").iterdir()
        if file.name.endswith(suffix)
    }
    if (name := os.fspath(source)) in shipped:
        return shipped[name]
    reason = f"No such file, nor one of the shipped {folder} ({', '.join(sorted(shipped))})"
    raise FileNotFoundError(errno.ENOENT, reason, name)


def describe(part: Prior | Channel) -> dict[str, Any]:
    """A prior or a channel as JSON values. Any but a built-in one is of the kind "own"."""
    kinds = {cls: kind for role in _BUILT_IN.values() for kind, cls in role.items()}
    if isinstance(part, Denoiser):
        return _describe_denoiser(part)
    if type(part) not in kinds:
        return {"kind": "own", "name": type(part).__name__}
    if isinstance(part, BernoulliGaussianMixture):
        arguments = part.settings._asdict()
        if means := arguments["means"]:
            arguments["means"] = [[m.real, m.imag] if isinstance(m, complex) else m for m in means]
    elif isinstance(part, Clustered):
        arguments = {"sides": part.sides}
        arguments |= {"name": part.basis.name, "levels": part.basis.levels} if part.basis else {}
    elif isinstance(part, Groups):
        arguments = {"labels": part.members.tolist()}
    elif isinstance(part, LowRankMixture):
        arguments = dict(zip(("components", "rank", "size"), part.sizes, strict=True))
        arguments |= {"is_complex": part.is_complex, "power": part.power}
        arguments |= {"centred": part.holds_widths_only}
    else:
        arguments = _channel_arguments(cast(Converter, part))
    return {"kind": kinds[type(part)], "arguments": arguments}


def build(role: str, description: Mapping[str, Any], **tensors: Tensor) -> Any:
    """The "prior" or "channel" that `describe` described."""
    if description["kind"] == "own":
        raise ValueError(
            f"Its {role} is a {description['name']}, and a checkpoint holds no code. Build one as "
            f"it was built for saving, and call torchamp.load(path, {role}=...)."
        )
    arguments = dict(description["arguments"])
    if means := arguments.get("means"):
        arguments["means"] = [complex(*m) if isinstance(m, list) else m for m in means]
    if isinstance(offset := arguments.get("offset"), list):
        arguments["offset"] = complex(*offset)
    if description["kind"] == "u-net":
        with torch.random.fork_rng([]):  # its starting weights are not the caller's draws
            return Denoiser(UNet(**arguments).eval(), **description.get("settings", {}))
    if description["kind"] == "clustered":
        sides = arguments.pop("sides")
        return Clustered(Wavelet(sides, **arguments) if arguments else sides)
    return _BUILT_IN[role][description["kind"]](**arguments, **tensors)


def _network_file(source: str | os.PathLike[str]) -> Path:
    run = Path(os.path.expanduser(source))
    if (finished := run / "network.safetensors").is_file():
        return finished
    try:
        return locate(source, "checkpoints", ".safetensors")
    except FileNotFoundError as error:
        if run.is_dir():
            error.strerror = (
                "This folder holds no finished run. To finish one, repeat its `torchamp fit` with "
                "--ckpt_path last"
            )
        raise


def _describe_denoiser(prior: Denoiser) -> dict[str, Any]:
    settings = (
        {"settings": {"shape": prior.shape, "rms": prior.rms}} if prior.shape or prior.rms else {}
    )
    if type(prior) is not Denoiser or type(prior.module) is not UNet:
        return {"kind": "own", "name": type(prior).__name__} | settings
    names = "dimensions", "channels", "widths", "centred", "symmetric"
    arguments = {name: getattr(prior.module, name) for name in names}
    return {"kind": "u-net", "arguments": arguments} | settings


def _channel_arguments(channel: Converter) -> dict[str, Any]:
    arguments = channel.flaws.arguments(channel.noise_var, channel.fixed)
    if isinstance(offset := arguments.get("offset"), complex):
        arguments["offset"] = [offset.real, offset.imag]
    if isinstance(channel, Quantized):
        lists = {"edges": channel.edges, "codes": channel.codes}
        arguments |= {name: value for name, value in lists.items() if isinstance(value, tuple)}
    return arguments


def _levels(channel: Channel) -> dict[str, Tensor]:
    if type(channel) not in _BUILT_IN["channel"].values():
        return {}
    return {name: v for name in _LEVELS if isinstance(v := getattr(channel, name, None), Tensor)}


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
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
        raise _damaged(error) from None
    if header.pop("sha256") != _digest(header, tensors):
        raise _damaged("its checksum does not match")
    return header, dict(starmap(_unpack, tensors.items()))


def _parse(text: str) -> dict[str, Any]:
    try:
        header = json.loads(text)
    except (ValueError, RecursionError):
        raise _damaged("its settings are not JSON") from None
    if header["version"] > _VERSION:
        raise ValueError(
            f"It has format version {header['version']}, and this release reads up to version "
            f"{_VERSION}. Upgrade torchamp."
        )
    return header


def _fill(network: UnrolledAMP, tensors: Mapping[str, Tensor]) -> None:
    """Give `network` the stored weights, in their stored precision."""
    slots = network.state_dict(keep_vars=True)
    needed = {_stored_name(name): tuple(slot.shape) for name, slot in slots.items()}
    stored = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
    for name in sorted(needed.keys() | stored.keys()):
        if needed.get(name) != stored.get(name):
            raise ValueError(
                f"The weight {name} is {stored.get(name, 'absent')} in the file but "
                f"{needed.get(name, 'absent')} in the network. Pass a prior and a channel that "
                f"are built like the saved ones."
            )
    for name, slot in slots.items():
        slot.data = slot.data.to(tensors[_stored_name(name)].dtype)
    network.load_state_dict({name: tensors[_stored_name(name)] for name in slots})
    _check_finite(network)


def _check_reproducible(network: UnrolledAMP) -> None:
    """Refuse a network that `load` would not bring back as it is."""
    if not isinstance(network, UnrolledAMP):
        raise TypeError(f"save takes an UnrolledAMP and then a path, not a {type(network)}.")
    twin = UnrolledAMP(**network.settings, prior=network.prior, channel=network.channel)
    shared = all(
        layer.prior is twin.prior and layer.channel is twin.channel for layer in network.layers
    )
    if type(network) is not UnrolledAMP or not shared or repr(twin.layers) != repr(network.layers):
        raise ValueError(
            "This network is a subclass, or its layers were changed after it was built, so its "
            "settings do not describe it. Save its state_dict instead."
        )
    _check_finite(network)


def _check_finite(network: UnrolledAMP) -> None:
    for name, weight in network.named_parameters():
        if not weight.isfinite().all():
            raise ValueError(
                f"The weight {_stored_name(name)} holds NaN or infinity. Train again, and skip "
                f"the steps whose gradient is not finite."
            )


def _check_sizes(header: Mapping[str, Any]) -> None:
    arguments = header["prior"].get("arguments", {})
    components = arguments.get("components") or 0
    sizes = [*arguments.get("sides", ()), arguments.get("rank", 1), arguments.get("size", 1)]
    widths = [*arguments.get("widths", ()), arguments.get("channels", 0)]
    kernels = 6 * 3 ** min(arguments.get("dimensions", 0), 3) * sum(w**2 for w in widths)
    if math.prod(sizes) * max(components, 1) + kernels > _MOST_ENTRIES:
        raise ValueError(f"A checkpoint's prior holds at most {_MOST_ENTRIES} entries.")
    if max(components, len(widths)) > MOST_PARTS:
        raise ValueError(f"A checkpoint's prior holds at most {MOST_PARTS} components or levels.")


def _stored_name(name: str) -> str:
    return re.sub(r"^layers\.\d+\.(?=prior\.|channel\.)", "", name)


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


def _damaged(reason: object) -> ValueError:
    return ValueError(f"It is damaged or not a checkpoint ({reason}). Save or copy it again.")
