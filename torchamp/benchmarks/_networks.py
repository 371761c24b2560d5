"""The checkpoints that a user adds to a benchmark."""

import hashlib
import importlib
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import safetensors.torch

from torchamp import UnrolledAMP, load, recover
from torchamp.channels import Channel, OneBit


def load_networks(checkpoints: Sequence[str], device: str) -> dict[str, UnrolledAMP]:
    """Load the networks, keyed by the names that label their results.

    A network that uses the user's own classes is given as "module:function", where the function
    loads it.
    """
    sources = {
        f"{source if _names_code(source) else Path(source).stem} (checkpoint)": source
        for source in checkpoints
    }
    if len(sources) < len(set(checkpoints)):
        raise ValueError("Two checkpoints have the same name, which labels results. Rename one.")
    return {name: _as_network(s, loaded(s)).to(device).eval() for name, s in sources.items()}


def contenders(networks: Mapping[str, UnrolledAMP]) -> dict[str, tuple[Any, Channel]]:
    """Each network with the channel that must measure for it. One that takes other measurements
    than plain signs has `recover` beside it, on the same ones."""
    found: dict[str, tuple[Any, Channel]] = {}
    for name, network in networks.items():
        if not takes_signs(channel := network.channel):
            found[f"recover, with the channel of {name}"] = recover, channel
        found[name] = network, channel
    return found


def takes_signs(channel: Channel) -> bool:
    return isinstance(channel, OneBit) and not channel.carries_scale


def imported(source: str) -> Callable[..., UnrolledAMP]:
    """The function that "module:function" names, which must make a network."""
    function = _function(source)
    return lambda *arguments: _as_network(source, function(*arguments))


def loaded(source: str) -> Any:
    """A saved or shipped network, or whatever the function that "module:function" names returns."""
    return _function(source)() if _names_code(source) else load(source)


def _function(source: str) -> Callable[..., Any]:
    if not _names_code(source):
        raise ValueError(f"Name a function that makes a network as module:function, not {source}.")
    module, name = source.split(":")
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"Cannot import {source} from the working folder: {error}.") from None


def _as_network(source: str, made: Any) -> UnrolledAMP:
    if not isinstance(made, UnrolledAMP):
        raise ValueError(f"{source} must return an UnrolledAMP, not a {type(made)}.")
    return made


def _names_code(source: str) -> bool:
    return bool(re.fullmatch(r"[\w.]+:\w+", source)) and not Path(source).exists()


def digest(network: UnrolledAMP) -> str:
    """A fingerprint, by which a resumed run notices that a checkpoint has changed."""
    weights = {name: weight.cpu().clone() for name, weight in network.state_dict().items()}
    return hashlib.sha256(repr(network).encode() + safetensors.torch.save(weights)).hexdigest()[:16]
