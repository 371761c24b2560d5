"""Saving networks as safetensors files. Loading uses no pickle, and imports nothing a file names.

Format 1. The metadata has one entry, "torchamp", which is JSON with the keys `version`, `network`
(the constructor arguments of `UnrolledAMP`), `prior` and `channel` (each a `kind` and its
`arguments`) and `sha256`. The tensors are the weights in `state_dict`, except that the prior and
the channel, which all layers share, appear only once, as "prior.*" and "channel.*". A 1-bit
channel's thresholds are the tensor "thresholds". A complex tensor is stored as real pairs, with
":complex" after its name.

Format 2 adds the priors "clustered", "groups", "low-rank" and "u-net"; the `settings` of a
`Denoiser`; a channel's `fault_rate`, `offset`, `ideal` and `codes`, and names in its `fixed`; and
the tensor "edges" where those differ between measurements.

Format 3 adds the priors "non-negative", "smooth" and "symbols"; the `offset` of any channel; and
the learned estimator, as "estimator.*". It also holds networks that the constructor arguments do
not describe. Their header has a `stack` in place of `network` and `prior`: see `describe_stack`.
Their tensors have the names of `state_dict`, and a shared tensor appears under its first name.

Format 4 adds `detach_estimates` to the settings of a network or a layer, where it is true; a
`noise_var` for each signal; one trained row of "edges"; and the `probabilities` of "symbols", with
`trainable` if its points are the weight "learned".

A network is saved in the earliest format that can hold it.
"""

from torchamp._checkpoint.api import is_plain, load, locate, save, serialise
from torchamp._checkpoint.parts import build, describe

__all__ = ["build", "describe", "is_plain", "load", "locate", "save", "serialise"]
