"""One matrix for every block of a picture."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2
from torchamp._numerics.inputs import as_shape
from torchamp.operators._base import SVD, Operator
from torchamp.operators._matrix import Matrix
from torchamp.operators._memory import cached
from torchamp.operators._svd import by_entries


class _Places(NamedTuple):
    """Where the blocks lie in a vector.

    Attributes:
        kinds: For each kind, the indices (blocks, length) of the entries of its blocks.
        order: The permutation that takes all those entries, in a row, back to their places.
    """

    kinds: list[Tensor]
    order: Tensor

    @classmethod
    def of(cls, kinds: list[Tensor]) -> "_Places":
        return cls(kinds, torch.cat([indices.flatten() for indices in kinds]).argsort())


class _Repeated(Operator):
    """A block-diagonal matrix with few kinds of block, whose rows and columns are permuted."""

    def __init__(self, parts: list[Matrix], rows: _Places, columns: _Places) -> None:
        super().__init__((len(rows.order), len(columns.order)), parts[0].dtype, parts[0].device)
        self.parts, self.rows, self.columns = parts, rows, columns

    def forward(self, x: Tensor) -> Tensor:
        return _apply([part.forward for part in self._parts()], x, self.columns, self.rows)

    def adjoint(self, z: Tensor) -> Tensor:
        return _apply([part.adjoint for part in self._parts()], z, self.rows, self.columns)

    def norm(self) -> Tensor:
        """Return the exact Frobenius norm."""
        pairs = zip(self._parts(), self.rows.kinds, strict=True)
        sizes = torch.stack([part.norm() * len(rows) ** 0.5 for part, rows in pairs])
        return Matrix(sizes[None]).norm()

    def squared(self) -> Operator:
        """Return the operator whose entries are `|Aₘₙ|²/‖A‖²`."""
        size = self.norm()
        parts = [Matrix(abs2(part.entries.to(self.dtype) / size)) for part in self._parts()]
        return _Repeated(parts, self.rows, self.columns)

    def svd(self) -> SVD:
        """Return the thin SVD, from those of a whole block and of the cut ones at the edges."""
        return cached(self, "svd", self._decomposed)

    def divided(self, row: Tensor, column: Tensor) -> Operator:
        """The operator with its rows and columns divided by gains that are alike in like blocks."""
        each = zip(self._parts(), self.rows.kinds, self.columns.kinds, strict=True)
        parts = [Matrix(part.entries / row[i[0], None] / column[j[0]]) for part, i, j in each]
        return _Repeated(parts, self.rows, self.columns)

    def _parts(self) -> list[Matrix]:
        return self.parts

    def _decomposed(self) -> SVD:
        factors = [by_entries(part) for part in self._parts()]
        pairs = zip(factors, self.rows.kinds, strict=True)
        values = [own.values.expand(len(rows), -1) for own, rows in pairs]
        sizes = [each.numel() for each in values]
        runs = zip(torch.arange(sum(sizes), device=self.device).split(sizes), values, strict=True)
        middle = _Places.of([run.view(each.shape) for run, each in runs])
        U, V = (
            _Repeated([cast(Matrix, own[side]) for own in factors], outer, middle)
            for side, outer in ((0, self.rows), (2, self.columns))
        )
        return SVD(U, torch.cat([each.flatten() for each in values]), V)


class Blocks(_Repeated):
    """The same matrix on each block of a picture, as in block compressed sensing.

    This is the sampling of ISTA-Net and AMP-Net, and of block cameras. x is the picture, flattened
    row by row. A·x holds the m measurements of each block in turn, with the blocks in the order of
    reading. If a side is no multiple of the block's, the picture is padded with zeros at its end.

    Its norm, squared entries and SVD come from those of one block, so GVAMP takes any size of
    picture. Gradients reach `matrix`.

    Args:
        matrix: The matrix `(m, pixels of a block)`, which takes a block flattened row by row.
        shape: The picture's `(height, width)`. Any axes before those, such as colours, are measured
            one after another.
        block: The side of a square block, or its `(height, width)`.

    Example:
        >>> A = Blocks(torch.randn(272, 33 * 33), (256, 256), 33)  # 8 × 8 blocks
        >>> A.shape
        (17408, 65536)
    """

    def __init__(self, matrix: Any, shape: Sequence[int], block: int | Sequence[int]) -> None:
        whole, shape, sides = Matrix(matrix), as_shape(shape), as_shape(block)
        sides = sides * 2 if len(sides) == 1 else sides
        if len(shape) < 2 or len(sides) != 2:
            raise ValueError(
                f"Blocks takes a picture's (height, width) and a block's side or two sides, not "
                f"{shape} and {block}. For a signal of n entries, give (1, n) and (1, length)."
            )
        if len(whole.shape) != 2 or whole.shape[1] != math.prod(sides):
            raise ValueError(
                f"A block of {sides[0]} × {sides[1]} needs a matrix (m, {math.prod(sides)}), with "
                f"a column for each of its pixels, but this one is {whole.shape}."
            )
        pixels = _pixels(shape, sides)
        measurements = torch.arange(len(pixels) * whole.shape[0], device="cpu")
        measurements = measurements.view(len(pixels), -1)
        masks, kind = (pixels >= 0).unique(dim=0, return_inverse=True)
        kept = [mask.nonzero()[:, 0] for mask in masks]
        rows = [measurements[kind == k].to(whole.device) for k in range(len(masks))]
        columns = [pixels[kind == k][:, own].to(whole.device) for k, own in enumerate(kept)]
        super().__init__([whole], _Places.of(rows), _Places.of(columns))
        self.kept = [own.to(whole.device) for own in kept]

    def _parts(self) -> list[Matrix]:
        """The matrix of each kind of block. It is cut out anew, since training may change it."""
        entries = self.parts[0].entries
        n = entries.shape[1]
        return [Matrix(entries if len(own) == n else entries[:, own]) for own in self.kept]


def _apply(
    products: list[Callable[[Tensor], Tensor]], x: Tensor, source: _Places, target: _Places
) -> Tensor:
    pairs = zip(products, source.kinds, strict=True)
    results = [product(x[..., indices]).flatten(-2) for product, indices in pairs]
    return torch.cat(results, -1)[..., target.order]


def _pixels(shape: tuple[int, ...], sides: tuple[int, ...]) -> Tensor:
    """The index in the picture of each pixel of each block (blocks, pixels), or −1 for padding."""
    places = torch.arange(math.prod(shape), device="cpu").view(-1, *shape[-2:])
    padding = 0, -shape[-1] % sides[1], 0, -shape[-2] % sides[0]
    padded = torch.nn.functional.pad(places, padding, value=-1)
    return (
        padded.unfold(1, sides[0], sides[0]).unfold(2, sides[1], sides[1]).flatten(0, 2).flatten(1)
    )
