"""Conversion of priors and channels to and from JSON values."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchamp import priors
from torchamp.channels import Channel, Gaussian, OneBit, Quantized
from torchamp.priors import Denoiser, Prior, UNet

LEVELS = ("thresholds", "edges")  # the arguments of channels that may be tensors
MOST_COMPONENTS = 10_000  # with more, one mistyped number could take hours and all memory
_MOST_ENTRIES = 2**27  # of a prior, so that a small file cannot claim all memory
_BUILT_IN: dict[str, dict[str, Any]] = {
    "prior": {
        "mixture": priors.BernoulliGaussianMixture,
        "clustered": priors.Clustered,
        "groups": priors.Groups,
        "low-rank": priors.LowRankMixture,
        "non-negative": priors.NonNegative,
        "smooth": priors.Smooth,
        "symbols": priors.Symbols,
    },
    "channel": {"one-bit": OneBit, "quantized": Quantized, "gaussian": Gaussian},
}
_KINDS = {cls: kind for role in _BUILT_IN.values() for kind, cls in role.items()}


def describe(part: Any) -> dict[str, Any]:
    """A prior or a channel as JSON values. A user's own class is recorded with the kind "own"."""
    if isinstance(part, Denoiser):
        return _describe_denoiser(part)
    if type(part) not in _KINDS:
        return {"kind": "own", "name": type(part).__name__}
    return {"kind": _KINDS[type(part)], "arguments": part.saved_arguments()}


def build(role: str, description: Mapping[str, Any], **tensors: Tensor) -> Any:
    """Rebuild a prior or a channel from `describe`'s result. `role` is "prior" or "channel"."""
    if description["kind"] == "own":
        raise ValueError(
            f"Its {role} is a {description['name']}, and a checkpoint holds no code. Build one as "
            f"it was built for saving, and call torchamp.load(path, {role}=...)."
        )
    check_size(description)
    if description["kind"] == "u-net":
        with torch.random.fork_rng([]):  # initialising must not advance the caller's generator
            module = UNet(**description["arguments"]).eval()
        return Denoiser(module, **description.get("settings", {}))
    kind = _BUILT_IN[role][description["kind"]]
    return getattr(kind, "from_saved", kind)(**description["arguments"], **tensors)


def levels_of(channel: Channel) -> dict[str, Tensor]:
    """The thresholds or edges of a built-in channel, by name, if they are tensors."""
    if type(channel) not in _KINDS:
        return {}
    return {name: v for name in LEVELS if isinstance(v := getattr(channel, name, None), Tensor)}


def earliest_format(prior: Prior, channel: Channel) -> int:
    """The earliest version of the file format that can hold this prior and this channel."""
    ours, arguments = describe(prior), describe(channel).get("arguments", {})
    if ours["kind"] in ("non-negative", "smooth", "symbols"):
        return 3
    if "offset" in arguments and not isinstance(channel, OneBit):
        return 3
    is_first = (
        ours["kind"] in ("mixture", "own")
        and "settings" not in ours
        and arguments.keys() <= {"noise_var", "fixed", "edges"}
        and "edges" not in levels_of(channel)
    )
    return 1 if is_first else 2


def check_size(description: Mapping[str, Any]) -> None:
    """Raise a ValueError if building the described prior would take too much memory."""
    arguments = description.get("arguments", {})
    components = arguments.get("components") or 0
    sizes = [*arguments.get("sides", ()), arguments.get("rank", 1), arguments.get("size", 1)]
    widths = [*arguments.get("widths", ()), arguments.get("channels", 0)]
    # An estimate of a U-Net's weights: six convolutions for each width, with 3 taps on each axis.
    kernels = 6 * 3 ** min(arguments.get("dimensions", 0), 3) * sum(w**2 for w in widths)
    if math.prod(sizes) * max(components, 1) + kernels > _MOST_ENTRIES:
        raise ValueError(f"A checkpoint's prior holds at most {_MOST_ENTRIES} entries.")
    if max(components, len(widths)) > MOST_COMPONENTS:
        raise ValueError(f"A checkpoint's prior holds at most {MOST_COMPONENTS} components.")


def _describe_denoiser(prior: Denoiser) -> dict[str, Any]:
    settings = (
        {"settings": {"shape": prior.shape, "rms": prior.rms}} if prior.shape or prior.rms else {}
    )
    if type(prior) is not Denoiser or type(prior.module) is not UNet:
        return {"kind": "own", "name": type(prior).__name__} | settings
    names = "dimensions", "channels", "widths", "centred", "symmetric"
    arguments = {name: getattr(prior.module, name) for name in names}
    return {"kind": "u-net", "arguments": arguments} | settings
