"""Time per signal and SNR, beside what a Python user would pick instead."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchamp._recover import recover
from torchamp._simulation import snr_db
from torchamp.baselines import biht
from torchamp.benchmarks._harness import Options, Row, timed
from torchamp.benchmarks.speed._problems import FRACTION, Experiment, draw

RATIO = 2
OUTSIDE = {"skglm": "skglm", "scikit-learn": "sklearn"}
_TUNING_SIGNALS, _TIMED_SIGNALS = 8, 32

Solver = Callable[[Tensor, Tensor], Tensor]


def available() -> list[str]:
    """The solvers that can run here. The outside ones come with the `peers` extra."""
    own = ["torchamp", "torchamp, compiled", "torchamp, one signal", "BIHT, told the sparsity"]
    return own + [name for name, module in OUTSIDE.items() if find_spec(module)]


def measure(name: str, experiment: Experiment, options: Options) -> Iterator[Row]:
    """A row for each call. Solvers of one signal get the first few of the batch."""
    y, A, x, _ = draw(
        (options.seed, "peers"), experiment.size, RATIO, experiment.batch, options.device
    )
    solve: Solver
    if name in OUTSIDE:
        solve = _tuned(name, experiment, options)
    elif name.startswith("BIHT"):
        solve = partial(biht, sparsity=round(FRACTION * experiment.size))
    else:
        solve = lambda y, A: recover(y, A, compile=name.endswith("compiled")).x  # noqa: E731
    if name in OUTSIDE or name.endswith("one signal"):
        batches = list(zip(y.split(1), x.split(1), strict=True))[:_TIMED_SIGNALS]
    else:
        batches = [(y, x)] * max(experiment.repeats // 4, 2)
    solve(batches[0][0], A)  # neither torch's compilation nor Numba's is timed
    for y, x in batches:
        estimate, seconds = timed(partial(solve, y, A), options.device)
        yield {
            "batch": len(y),
            "seconds": seconds / len(y),
            "snr_db": snr_db(estimate, x).mean().item(),
        }


def _tuned(name: str, experiment: Experiment, options: Options) -> Solver:
    """ℓ1 logistic regression, with the penalty that is best on separate signals."""
    y, A, x, _ = draw((options.seed, "tuning"), experiment.size, RATIO, _TUNING_SIGNALS, "cpu")
    largest = (y @ A).abs().max().item() / (2 * len(A))  # from which every weight is zero
    solvers = [partial(_logistic, name, largest * share) for share in np.geomspace(0.1, 0.003, 11)]
    return max(solvers, key=lambda solve: snr_db(solve(y, A), x).mean().item())


def _logistic(name: str, penalty: float, y: Tensor, A: Tensor) -> Tensor:
    model: Any
    if name == "skglm":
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
    weights = [model.fit(features, signs).coef_[0] for signs in y.cpu().numpy()]
    return torch.as_tensor(np.array(weights)).to(A)
