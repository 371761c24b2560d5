"""Time per signal and SNR, beside the other solvers that a Python user might choose."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchamp._methods import timed
from torchamp._recover import recover
from torchamp._simulation import snr_db
from torchamp.baselines import biht
from torchamp.benchmarks._harness import Options, Row
from torchamp.benchmarks.speed._problems import FRACTION, Experiment, Problem, draw

THIRD_PARTY = {"skglm": "skglm", "scikit-learn": "sklearn", "celer": "celer"}
_TUNING_SIGNALS, _TIMED_SIGNALS = 8, 32

Solver = Callable[[Tensor, Tensor], Tensor]


class Peer(NamedTuple):
    solver: str
    is_analogue: bool
    is_batch: bool


PEERS = {
    "signs, batch: torchamp": Peer("torchamp", False, True),
    "signs, batch: BIHT, told the sparsity": Peer("BIHT", False, True),
    "signs, one signal: torchamp": Peer("torchamp", False, False),
    "signs, one signal: skglm": Peer("skglm", False, False),
    "signs, one signal: scikit-learn": Peer("scikit-learn", False, False),
    "analogue, batch: torchamp": Peer("torchamp", True, True),
    "analogue, batch: celer": Peer("celer", True, True),
    "analogue, one signal: torchamp": Peer("torchamp", True, False),
    "analogue, one signal: celer": Peer("celer", True, False),
}


def available() -> dict[str, Peer]:
    """The solvers that are installed. The third-party ones come with the `peers` extra."""
    return {
        name: peer
        for name, peer in PEERS.items()
        if peer.solver not in THIRD_PARTY or find_spec(THIRD_PARTY[peer.solver])
    }


def measure(peer: Peer, experiment: Experiment, options: Options) -> Iterator[Row]:
    """A row for each call. Calls with one signal get the first few of the batch."""
    y, A, x, channel = _draw(peer, (options.seed, "peers"), experiment, experiment.batch, options)
    solve: Solver
    if peer.solver in THIRD_PARTY:
        solve = _tuned(peer, experiment, options)
    elif peer.solver == "BIHT":
        solve = partial(biht, sparsity=round(FRACTION * experiment.size))
    else:
        solve = lambda y, A: recover(y, A, channel=channel).x  # noqa: E731
    singles = list(zip(y.split(1), x.split(1), strict=True))[:_TIMED_SIGNALS]
    solve(singles[0][0], A)  # Numba's compilation is not timed
    for values, truth in [(y, x)] * max(experiment.repeats // 6, 2) if peer.is_batch else singles:
        estimate, seconds = timed(partial(solve, values, A), options.device)
        yield {
            "batch": len(values),
            "seconds": seconds / len(values),
            "snr_db": snr_db(estimate, truth, unit_norm=not peer.is_analogue).mean().item(),
        }


def _draw(
    peer: Peer, key: tuple[int, str], experiment: Experiment, batch: int, options: Options
) -> Problem:
    """Signs without noise at M = 2N, or analogue values at 40 dB and M = N/2."""
    ratio, bits, noise = (0.5, 0, 1e-4) if peer.is_analogue else (2, 1, 0.0)
    return draw(key, experiment.size, ratio, batch, options.device, bits=bits, noise=noise)


def _tuned(peer: Peer, experiment: Experiment, options: Options) -> Solver:
    """ℓ1 regression, with the penalty that is best on separate signals."""
    y, A, x, _ = _draw(peer, (options.seed, "tuning"), experiment, _TUNING_SIGNALS, options)
    largest = (y @ A).abs().max().item() / (2 * len(A))  # about the penalty that zeroes all of x
    shares = np.geomspace(0.1, 0.001 if peer.is_analogue else 0.003, 11)
    solvers = [partial(_regression, peer.solver, largest * share) for share in shares]
    unit_norm = not peer.is_analogue
    return max(solvers, key=lambda solve: snr_db(solve(y, A), x, unit_norm=unit_norm).mean().item())


def _regression(name: str, penalty: float, y: Tensor, A: Tensor) -> Tensor:
    model: Any
    if name == "celer":
        from celer import Lasso

        model = Lasso(alpha=penalty, fit_intercept=False)
    elif name == "skglm":
        from skglm import SparseLogisticRegression

        model = SparseLogisticRegression(alpha=penalty, tol=1e-3 * penalty, fit_intercept=False)
    else:
        from sklearn.linear_model import LogisticRegression

        strength = 1 / (penalty * len(A))
        model = LogisticRegression(
            C=strength,
            l1_ratio=1,
            solver="liblinear",
            tol=1e-2,
            fit_intercept=False,
            random_state=0,
        )
    features = A.cpu().numpy()
    features = np.asfortranarray(features) if name == "celer" else features  # once for a batch
    weights = [model.fit(features, values).coef_.ravel() for values in y.cpu().numpy()]
    return torch.as_tensor(np.array(weights)).to(A)
