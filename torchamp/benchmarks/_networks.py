"""The checkpoints that a user adds to a benchmark."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import safetensors.torch

from torchamp import UnrolledAMP, load
from torchamp.channels import OneBit


def load_networks(checkpoints: Sequence[str], device: str) -> dict[str, UnrolledAMP]:
    """The networks, by the names that label their results."""
    sources = {f"{Path(source).stem} (checkpoint)": source for source in checkpoints}
    if len(sources) < len(set(checkpoints)):
        raise ValueError("Two checkpoints have the same name, which labels results. Rename one.")
    networks = {name: load(source).to(device).eval() for name, source in sources.items()}
    for name, network in networks.items():
        if not isinstance(network.channel, OneBit) or network.channel.carries_scale:
            raise ValueError(
                f"The benchmark's measurements are signs at threshold zero, which {name} does not "
                f"take. Score it with `torchamp test` instead."
            )
    return networks


def digest(network: UnrolledAMP) -> str:
    """A fingerprint, by which a resumed run notices that a checkpoint has changed."""
    weights = {name: tensor.cpu().clone() for name, tensor in network.state_dict().items()}
    return hashlib.sha256(repr(network).encode() + safetensors.torch.save(weights)).hexdigest()[:16]
