"""Score a call of `recover` by making it again with some rows hidden."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchamp._held_out import HIDDEN, HeldOut
from torchamp._posing.terms import parts
from torchamp._recover import recover
from torchamp._simulation import seeded
from torchamp._solution import ConvergenceWarning

_FOLDS = 4


@torch.no_grad()
def cross_validated(arguments: dict[str, Any]) -> Tensor:
    """The mean `HeldOut.score_db` (...) over folds that are the same for any prior or basis."""
    y, A, algorithm = (arguments[name] for name in ("y", "A", "algorithm"))
    own = algorithm if hasattr(algorithm, "channel") else None
    prior, channel = parts(*(getattr(own, name, arguments[name]) for name in ("prior", "channel")))
    options = {name: arguments[name] for name in ("mask", "sigma", "covariates")}
    real, scores = arguments["real"] or (prior.is_real and A.dtype.is_complex), []
    for fold in range(_FOLDS):
        held_out = HeldOut.of(y, A, channel, partial(_hidden, fold), real=real, **options)
        # A warm start may have seen the hidden rows.
        again: dict[str, Any] = {
            "mask": held_out.shown,
            "start": None,
            "differentiable": False,
            "progress": False,
        }
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = recover(**arguments | again)
        scores.append(
            held_out.score_db(found.x).mean(-1)
            if arguments["snapshots"]
            else held_out.score_db(found)
        )
    return torch.stack(scores).mean(0)


def _hidden(fold: int, taken: Tensor) -> Tensor:
    """This fold's rows among those that were `taken` (..., M). One row alone is easy to predict
    from its neighbours, so they come in runs as long as the gaps, if those are not chance."""
    gaps, share = ~taken, round(1 / HIDDEN)
    if (taken.sum(-1) < share).any():
        raise ValueError(f"The score needs {share} measurements of each signal, or more.")
    runs = (gaps & taken.roll(1, -1)).sum(-1, keepdim=True).clamp(min=1)
    length = gaps.sum(-1, keepdim=True) / runs * taken.float().mean(-1, keepdim=True)
    length = length.round().long().clamp(min=1).minimum(taken.sum(-1, keepdim=True) // share)
    # Each fold hides one run out of every ten in a row.
    run = (taken.cumsum(-1) - 1).clamp(min=0) // length
    draws = torch.rand(taken.shape[-1], share, generator=seeded("folds"), device="cpu")
    return taken & (draws.argsort().flatten().to(taken.device)[run] == fold)
