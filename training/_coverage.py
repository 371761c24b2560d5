"""Whether the matrices of the training data measure every direction of x between them."""

import warnings

import torch
from torch import Tensor

from torchamp.operators import Operator
from torchamp.operators._base import probe_vectors
from torchamp.operators._inspection import can_form, dense

_WATCHED_BATCHES = 32  # in which the matrices should have measured every direction
_LARGEST_GRAM = 2048  # N, beyond which the rows are only counted
_FAINTEST = 1e-10  # the share of the largest eigenvalue below which a direction is not measured


class Coverage:
    """Adds up the Gram matrices of the different matrices in the first batches, and warns once."""

    def __init__(self) -> None:
        self._batches_left = _WATCHED_BATCHES
        self._seen: set[bytes] = set()
        self._rows: dict[int, int] = {}
        self._grams: dict[int, Tensor] = {}

    @torch.no_grad()
    def add(self, A: Operator, is_real: bool) -> None:
        if self._batches_left > 0:
            self._batches_left -= 1
            self._count(A, is_real)
        elif self._rows:
            self.judge()

    def judge(self) -> None:
        unmeasured, n = self._unmeasured() if self._rows else (0, 0)
        self._batches_left, self._rows, self._grams = 0, {}, {}
        if unmeasured:
            warnings.warn(
                f"The training data cannot teach a prior: {unmeasured} of the {n} directions of x "
                f"are in the null space of every matrix, so no hidden row depends on them. Record "
                f"with several different matrices, or with more rows than x has entries.",
                UserWarning,
                stacklevel=1,
            )

    def _count(self, A: Operator, is_real: bool) -> None:
        m, n = A.shape[-2:]
        images = A(probe_vectors(A, 1))[0].reshape(-1, m).numpy(force=True)
        if not (new := {image.tobytes() for image in images} - self._seen):
            return
        self._seen |= new
        self._rows[n] = self._rows.get(n, 0) + len(new) * m * (1 + (is_real and A.dtype.is_complex))
        if n <= _LARGEST_GRAM and can_form(A):
            rows = dense(A).reshape(-1, n).cpu()
            rows = rows.to(torch.promote_types(rows.dtype, torch.float64))
            gram = rows.mH @ rows
            self._grams[n] = self._grams.get(n, 0) + (gram.real if is_real else gram)

    def _unmeasured(self) -> tuple[int, int]:
        """The number of directions that no matrix measures, and the number of all."""
        n = max(self._rows, key=self._rows.__getitem__)
        if n not in self._grams:
            return max(n - self._rows[n], 0), n
        values = torch.linalg.eigvalsh(self._grams[n])
        return int((values < _FAINTEST * values[-1]).sum()), n
