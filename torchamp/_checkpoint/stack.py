"""Layer-by-layer descriptions, for networks that the `UnrolledAMP` constructor cannot rebuild."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchamp._checkpoint.parts import describe
from torchamp._network import UnrolledAMP, layers_of
from torchamp.channels import Channel
from torchamp.layers import Layer
from torchamp.layers._damping import Damping
from torchamp.layers._stack import METHODS, method_of
from torchamp.priors import Prior


def describe_stack(network: UnrolledAMP) -> dict[str, Any]:
    """Describe the network as JSON values.

    The key `learn` lists what is trained, `priors` the distinct priors, and `layers` each layer's
    settings. If the network has a class or a module of the user's, `own` names the first. Otherwise
    it can be rebuilt from the description, and `attached` lists the tensors that the user added to
    it, with True for a parameter and False for a buffer.
    """
    layers = layers_of(network)
    priors = list(dict.fromkeys(layer.prior for layer in layers))
    stack = {
        "learn": [name for name in network.settings["learn"] if name != "damping"],
        "priors": list(map(describe, priors)),
        "layers": [
            _settings(layer)
            | ({"detach_estimates": True} if layer.detach_estimates else {})
            | {"name": type(layer).__name__}
            | {"prior": priors.index(layer.prior), "same_as": layers.index(layer)}
            for layer in layers
        ],
        "attached": {},
    }
    twin = build_stack(stack, priors, network.channel) if _is_built_in(network) else None
    theirs = dict(twin.named_modules(remove_duplicate=False)) if twin else {}
    added = [m for name, m in network.named_modules() if type(theirs.get(name)) is not type(m)]
    added += list(dict.fromkeys(layer.estimator for layer in layers if layer.estimator))[1:]
    if twin is None or added:
        names = (type(each).__name__ for each in (network, *layers) if type(each) not in _BUILT_IN)
        return stack | {"own": next(names, type(added[0]).__name__ if twin else "replaced method")}
    known = twin.state_dict().keys()
    extra = {name: v for name, v in network.state_dict(keep_vars=True).items() if name not in known}
    return stack | {"attached": {name: isinstance(v, nn.Parameter) for name, v in extra.items()}}


def build_stack(stack: Mapping[str, Any], priors: Sequence[Prior], channel: Channel) -> UnrolledAMP:
    """The network of built-in layers that `describe_stack` described, untrained."""
    layers: list[Layer] = []
    for saved in stack["layers"]:
        if saved["same_as"] < len(layers):
            layers.append(layers[saved["same_as"]])
            continue
        options = {name: saved[name] for name in ("estimate", "per_entry")}
        options["detach_estimates"] = saved.get("detach_estimates", False)
        layer = METHODS[saved["method"]](priors[saved["prior"]], channel, **options)
        layer.damping = saved["damping"] and Damping(*saved["damping"])
        layer.update_damping = Damping(*saved["update_damping"])
        layers.append(layer)
    with torch.random.fork_rng([]):  # initialising weights must not advance the caller's generator
        return UnrolledAMP.from_layers(layers, learn=stack["learn"])


def attach(
    network: UnrolledAMP, attached: Mapping[str, bool], tensors: Mapping[str, Tensor]
) -> None:
    """Give the network the parameters and buffers that a user had added to it."""
    for name, is_parameter in attached.items():
        path, _, own = name.rpartition(".")
        wrap = nn.Parameter if is_parameter else nn.Buffer
        setattr(network.get_submodule(path), own, wrap(tensors[name]))


def check_matches(stack: Mapping[str, Any], network: UnrolledAMP) -> None:
    """Raise a ValueError unless the network's layers have the saved settings."""
    layers, remedy = layers_of(network), "Build it as it was built for saving."
    if len(layers) != len(stack["layers"]):
        raise ValueError(
            f"It has {len(stack['layers'])} layers, and the network has {len(layers)}. {remedy}"
        )
    if "own" in stack and _is_built_in(network) and "own" not in describe_stack(network):
        raise ValueError(f"It was saved with a {stack['own']}, which the network lacks. {remedy}")
    for place, (saved, layer) in enumerate(zip(stack["layers"], layers, strict=True)):
        if saved["name"] not in (type(layer).__name__, *(kind.__name__ for kind in _BUILT_IN)):
            raise ValueError(
                f"Layer {place} was a {saved['name']}, and the network's is a "
                f"{type(layer).__name__}. {remedy} If the class was only renamed, subclass it "
                f"under its old name."
            )
        for name, value in _settings(layer).items():
            if saved[name] != value:
                raise ValueError(
                    f"Layer {place} was saved with {name} {saved[name]}, and the network's has "
                    f"{value}. {remedy}"
                )


_BUILT_IN: tuple[type, ...] = (UnrolledAMP, *METHODS.values())


def _is_built_in(network: UnrolledAMP) -> bool:
    """Whether the network and its layers are of the built-in classes, with no method replaced."""
    parts = network, *network.layers
    return all(type(part) in _BUILT_IN and not _has_replaced_methods(part) for part in parts)


def _has_replaced_methods(part: nn.Module) -> bool:
    return any(callable(getattr(type(part), name, None)) for name in vars(part))


def _settings(layer: Layer) -> dict[str, Any]:
    """A layer's settings. Each damping is a pair: its initial value, and whether it is trained."""

    def pair(damping: Damping | None) -> list[Any] | None:
        return None if damping is None else [damping.start, damping.offset is not None]

    return {
        "method": method_of(layer),
        "damping": pair(layer.damping),
        "update_damping": pair(layer.update_damping),
        "estimate": bool(layer.estimate),
        "per_entry": bool(layer.per_entry),
    }
