"""`save` and `load`."""

import errno
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchamp._checkpoint.container import damaged, encode, read
from torchamp._checkpoint.parts import (
    LEVELS,
    build,
    check_size,
    describe,
    earliest_format,
    levels_of,
)
from torchamp._checkpoint.stack import (
    attach,
    build_stack,
    check_matches,
    describe_stack,
)
from torchamp._files.atomic import atomic_file
from torchamp._network import UnrolledAMP, add_prior_weights, layers_of
from torchamp._numerics.complex import join, split
from torchamp._numerics.inputs import as_shape
from torchamp.channels import Channel
from torchamp.layers._damping import START
from torchamp.layers._stack import check_stack
from torchamp.priors import Denoiser, Prior

Header = Mapping[str, Any]


def save(network: UnrolledAMP, path: str | os.PathLike[str]) -> None:
    """Write a network's settings and weights to a safetensors file, atomically.

    The file holds no code. If the network has a prior, a channel or a denoising module of your own,
    you must give `load` an instance of it to receive the weights. If it has layers of your own, you
    must give `load` the whole network, as `into`.

    Args:
        network: The network to save.
        path: The file to write. An existing file is replaced.
    """
    content = serialise(network)
    with atomic_file(os.path.expanduser(path)) as file:
        file.write(content)


def serialise(network: UnrolledAMP) -> bytes:
    """The bytes of the file that `save` writes."""
    if not isinstance(network, UnrolledAMP):
        raise TypeError(f"save takes an UnrolledAMP and then a path, not a {type(network)}.")
    check_stack(layers_of(network))
    _check_finite(network)
    stack, header = describe_stack(network), {"channel": describe(network.channel)}
    for prior in stack["priors"]:
        check_size(prior)
    if is_plain(network):
        version = earliest_format(network.prior, network.channel)
        version = 3 if "estimator" in stack["learn"] else version
        plain = {"version": version, "network": network.settings, "prior": stack["priors"][0]}
    else:
        plain = {"version": 3, "stack": stack}
    if any("detach_estimates" in layer for layer in stack["layers"]) or _needs_format_4(network):
        plain["version"] = 4
    weights = _weights(network)
    tensors = {stored: weights[name] for name, stored in _stored_names(weights, plain).items()}
    if others := [name for name, value in tensors.items() if not isinstance(value, Tensor)]:
        raise ValueError(f"Only tensors can be saved, and {others[0]} is none. Make it a buffer.")
    levels = levels_of(network.channel)
    if "edges" in levels:  # which training may have taken past each other
        levels["edges"] = join([part.sort().values for part in split(levels["edges"].detach())])
    return encode(header | plain, tensors | levels)


def _needs_format_4(network: UnrolledAMP) -> bool:
    priors = [describe(layer.prior).get("arguments", {}) for layer in layers_of(network)]
    is_each = isinstance(network.channel.noise_var, Tensor)
    edges = getattr(network.channel, "edges", None)
    is_trained = isinstance(edges, Tensor) and edges.ndim == 1
    return (
        is_each
        or is_trained
        or any(each.keys() & {"trainable", "probabilities"} for each in priors)
    )


def is_plain(network: UnrolledAMP) -> bool:
    """Whether the `UnrolledAMP` constructor can rebuild it from its settings, prior and channel."""
    if "algorithm" not in network.settings:
        return False
    twin = _from_settings(network.settings, network.prior, network.channel)
    return describe_stack(network) == describe_stack(twin)


def load(
    source: str | os.PathLike[str],
    *,
    prior: Prior | None = None,
    channel: Channel | None = None,
    shape: Sequence[int] | None = None,
    into: UnrolledAMP | None = None,
) -> UnrolledAMP:
    """Load a network from a file that `save` wrote, or load one that ships with torchamp.

    Args:
        source: A file, the folder of a finished training run, or the name of a shipped network. The
            names are `"photographs"`, `"digits"`, `"estimator"`, `"gaussian"`, `"binary"`,
            `"correlated"` and `"ill-conditioned"`. Each of the last four also has a version without
            built-in parameter estimation, such as `"gaussian-learned-only"`.
        prior: A prior that replaces the saved one and receives its weights. It is required if the
            saved prior was your own class, or held your own module. A `priors.Denoiser` also
            receives the saved `rms`.
        channel: A channel that replaces the saved one and receives its weights. It is required if
            the saved channel was your own class.
        shape: The shape of the signals, for a network with a denoiser: `(1, height, width)` for
            grey photographs, and `(3, height, width)` for colour. The default is the shape that it
            was trained on.
        into: A network that was built in the same way as the saved one. It is required if that had
            a network or layer class of your own. It receives the weights, and the saved built-in
            priors and channel. It cannot be combined with `prior` or `channel`.

    Returns:
        The network, on the CPU; or `into` itself, if that was given.

    Raises:
        FileNotFoundError: If `source` is not a file, a finished run or the name of a shipped
            network.
        ValueError: If the file is damaged, or does not match the other arguments.

    Example:
        >>> len(load("correlated").layers)
        10
    """
    path = _network_file(source)
    if into is not None and not (isinstance(into, UnrolledAMP) and prior is channel is None):
        raise TypeError("into takes an UnrolledAMP, which brings its own prior and channel.")
    try:
        header, tensors = read(path)
        levels = {name: tensors.pop(name) for name in LEVELS if name in tensors}
        trained = {name.rpartition("channel.")[2] for name in tensors if "channel." in name}
        levels |= {name: nn.Parameter(level) for name, level in levels.items() if name in trained}
        if into is None:
            _load_weights(
                network := _from_header(header, tensors, levels, prior, channel), header, tensors
            )
        else:
            with _restored_on_error(into):
                _load_weights(network := _adapted(into, header, levels), header, tensors)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        if not (prior is channel is into is None):  # the caller's objects may be at fault
            raise
        raise ValueError(f"{path}: {damaged(repr(error))}") from error
    if shape is not None:
        denoisers = [part for part in network.modules() if isinstance(part, Denoiser)]
        if not denoisers:
            raise ValueError(f"{path}: Only a network with a denoiser takes a shape. Leave it out.")
        for denoiser in denoisers:
            denoiser.shape = as_shape(shape)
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


def _from_settings(settings: Mapping[str, Any], prior: Prior, channel: Channel) -> UnrolledAMP:
    """An untrained network from the `UnrolledAMP` constructor."""
    with torch.random.fork_rng([]):  # initialising weights must not advance the caller's generator
        return UnrolledAMP(**settings, prior=prior, channel=channel)


def _from_header(
    header: Header,
    tensors: Mapping[str, Tensor],
    levels: Mapping[str, Tensor],
    prior: Prior | None,
    channel: Channel | None,
) -> UnrolledAMP:
    """The untrained network that the header describes."""
    stack = header.get("stack", {})
    saved = _saved_priors(header)
    needs_whole_network = len(saved) > 1 and (prior or any(each["kind"] == "own" for each in saved))
    if "own" in stack or needs_whole_network:
        raise ValueError(
            f"It has a {stack.get('own', 'prior for each layer')} of your own, and a checkpoint "
            f"holds no code. Build the network as it was built for saving, and call "
            f"torchamp.load(path, into=network)."
        )
    priors = [build("prior", each) for each in saved] if prior is None else [prior]
    channel = build("channel", header["channel"], **levels) if channel is None else channel
    if not stack:
        return _from_settings(header["network"], priors[0], channel)
    network = build_stack(stack, priors, channel)
    attach(network, stack["attached"], tensors)
    return network


@contextmanager
def _restored_on_error(network: UnrolledAMP) -> Iterator[None]:
    """A context that restores the learned start, priors, channels and estimators if loading
    fails."""
    offsets = network.offsets
    parts = [(layer, layer.prior, layer.channel, layer.estimator) for layer in layers_of(network)]
    try:
        yield
    except Exception:
        network.offsets = offsets
        for layer, prior, channel, estimator in parts:
            layer.prior, layer.channel, layer.estimator = prior, channel, estimator
        raise


def _adapted(network: UnrolledAMP, header: Header, levels: Mapping[str, Tensor]) -> UnrolledAMP:
    """The user's network, with any prior or channel that differs replaced by the saved one."""
    stack = header.get("stack") or describe_stack(
        _from_settings(header["network"], network.prior, network.channel)
    )
    check_matches(stack, network)
    saved, device = _saved_priors(header), next(network.parameters(), torch.empty(0)).device
    channel, ours = network.channel, levels_of(network.channel)
    has_same_levels = ours.keys() == levels.keys() and all(
        isinstance(level, nn.Parameter) or torch.equal(level.to(levels[name]), levels[name])
        for name, level in ours.items()
    )
    if _differs(channel, header["channel"]) or not has_same_levels:
        channel = build("channel", header["channel"], **levels).to(device)
    built: dict[int, Prior] = {}
    for layer, settings in zip(layers_of(network), stack["layers"], strict=True):
        number = settings["prior"]
        if number not in built and _differs(layer.prior, saved[number]):
            built[number] = build("prior", saved[number]).to(device)
        layer.use(built.get(number, layer.prior), channel)
    if 0 in built:
        with torch.random.fork_rng([]):
            add_prior_weights(network)
        network.to(device)
    return network


def _differs(part: nn.Module, saved: Mapping[str, Any]) -> bool:
    """Whether a prior or a channel differs from a saved one in its kind or its arguments.

    A denoiser's `settings` are not compared, because they are loaded with its weights.
    """
    ours = json.loads(json.dumps(describe(part)))
    if ours["kind"] == "own" and saved["kind"] != "own":
        raise ValueError(
            f"It has the built-in {saved['kind']} where the network has a {ours['name']}. Build "
            f"the network as it was built for saving."
        )
    return any(ours.get(key) != saved.get(key) for key in ("kind", "arguments"))


def _saved_priors(header: Header) -> list[Any]:
    return header["stack"]["priors"] if "stack" in header else [header["prior"]]


def _load_weights(network: UnrolledAMP, header: Header, tensors: Mapping[str, Tensor]) -> None:
    """Give `network` the stored weights, in their stored precision."""
    slots = _weights(network)
    names = _stored_names(slots, header)
    stored = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
    needed = {  # a lazy module's weight takes any shape
        names[name]: stored.get(names[name], ()) if is_lazy(slot) else tuple(slot.shape)
        for name, slot in slots.items()
    }
    for name in sorted(needed.keys() | stored.keys()):
        if needed.get(name) != stored.get(name):
            raise ValueError(
                f"The weight {name} is {stored.get(name, 'absent')} in the file but "
                f"{needed.get(name, 'absent')} in the network. Pass a prior and a channel that "
                f"are built like the saved ones, or such a network."
            )
    for place, layer in enumerate(layers_of(network)):
        number = header["stack"]["layers"][place]["prior"] if "stack" in header else 0
        if isinstance(layer.prior, Denoiser) and "settings" in (
            saved := _saved_priors(header)[number]
        ):
            layer.prior.adopt(**saved["settings"])
    for name, slot in slots.items():
        if not is_lazy(slot):
            slot.data = slot.data.to(tensors[names[name]].dtype)
    network.load_state_dict({name: tensors[stored] for name, stored in names.items()})
    _check_finite(network)


def _weights(network: UnrolledAMP) -> dict[str, Any]:
    """The `state_dict`, without the starting dampings, which the header holds."""
    return {k: v for k, v in network.state_dict(keep_vars=True).items() if not k.endswith(START)}


def _stored_names(weights: Mapping[str, Any], header: Header) -> dict[str, str]:
    """The name in the file of each of the weights."""
    if "stack" not in header:
        return {name: _without_layer_prefix(name) for name in weights}
    first: dict[int, str] = {}
    return {name: first.setdefault(id(weight), name) for name, weight in weights.items()}


def _without_layer_prefix(name: str) -> str:
    """A weight's name without "layers.N.", if it belongs to a part that the layers share."""
    return re.sub(r"^layers\.\d+\.(?=prior\.|channel\.|estimator\.)", "", name)


def _check_finite(network: UnrolledAMP) -> None:
    for name, weight in network.named_parameters():
        if is_lazy(weight):
            continue
        if (weight.isnan() if name.endswith("channel.edges") else ~weight.isfinite()).any():
            raise ValueError(
                f"The weight {_without_layer_prefix(name)} holds NaN or infinity. Train again, "
                f"and skip the steps whose gradient is not finite."
            )
