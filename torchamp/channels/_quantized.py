"""A quantiser with any number of bins."""

import reprlib
from collections.abc import Collection
from numbers import Integral
from typing import Any, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchamp._kernels.eligibility import has_native_kernel
from torchamp._kernels.passes import channel_pass
from torchamp._numerics.complex import abs2, interleave, join, split
from torchamp._numerics.computed import Computed
from torchamp._numerics.inputs import as_analogue, as_tensor, broadcast
from torchamp._numerics.normal import interval, probability
from torchamp._numerics.tensors import placed
from torchamp._numerics.trees import map_tensors
from torchamp.channels._base import Observed, Score, newton_step
from torchamp.channels._codes import as_codes, decode
from torchamp.channels._converter import Converter, Faults
from torchamp.channels._crossing import chance_of_crossing, neighbour

_FAR = 30.0  # deviations from which an edge has no effect, even in float64
_MOST_BITS = 20
# For its gradient, a step between two codes is smoothed as if its edge had triangular jitter. This
# is the jitter's reach, over the size of u, unless a bin is narrower. More would overstate the
# gradient where the noise is low, and with less, few codes would have one.
_JITTER = 0.06


@has_native_kernel
class Quantized(Converter):
    """The codes of an analogue-to-digital converter: y names the bin that holds A·x + w − offset.

    If the data are complex, y is I's code plus 1j times Q's.

    Args:
        edges: The inner edges of the bins, increasing and in the units of A·x. There are 2ᵇ − 1 of
            them for b bits. The outer bins are open, so a leading −inf or a trailing +inf is
            allowed and adds no bin. Edges `(..., M, 2ᵇ − 1)` are each measurement's own. Complex
            edges are I's plus 1j times Q's. An `nn.Parameter` is trained with the network, and is
            sorted wherever it is used.
        codes: What y holds for each bin, from the lowest. By default it is 0, 1, 2 and so on. Give
            a list, or "odd" for ±1, ±3, …, "signed" for −2ᵇ⁻¹ to 2ᵇ⁻¹ − 1, or "twos-complement" for
            those numbers' bits read as unsigned.
        noise_var: The starting value of the variance of w, as a number or `(...)` for each signal.
            By default it is taken from the data.
        fixed: The names of the given values to hold and not estimate, or True to hold all that are
            given.
        fault_rate: The starting value of the share of the codes that name a wrong bin at random.
            With 0 there are none.
        offset: The starting value of the offset, in the units of A·x. With 0, the estimate starts
            at the median measurement.
        ideal: Rule out faults, an offset and uneven noise, as the paper's model does.

    Example:
        >>> Quantized([-0.5, 0.0, 0.5], codes="odd").measure(torch.tensor([-2.0, 0.1]))
        tensor([-3.,  1.])
    """

    kind = "bins"
    unit_free = True

    def __init__(
        self,
        edges: Any,
        *,
        noise_var: Any = None,
        fixed: bool | Collection[str] = False,
        codes: Any = None,
        fault_rate: float | None = None,
        offset: float | complex | None = None,
        ideal: bool = False,
    ) -> None:
        super().__init__(noise_var, fault_rate, offset, fixed, ideal)
        table = _inner_edges(edges)
        is_trained = isinstance(edges, Tensor) and edges.requires_grad and edges.is_leaf
        self.edges: Any = (
            edges if is_trained else table if table.ndim > 1 else tuple(table.tolist())
        )
        self._first = int(is_trained and edges[..., 0].isinf().all())  # trained ends stay in place
        self.levels = table.shape[-1] + 1
        self.codes = None if codes is None else as_codes(codes, self.levels)
        self._shared_edges = table.detach() if isinstance(self.edges, tuple) else None
        is_computed = self._shared_edges is not None and table.requires_grad
        self._computed = Computed(table) if is_computed else None
        self._codes = (
            None if codes is None else torch.tensor(self.codes, dtype=torch.float64, device="cpu")
        )
        self.carries_scale = (table.requires_grad and self._shared_edges is None) or bool(
            table.any() or self._known_offset
        )
        self._check_offset()
        self._finest = None if is_trained else float(_finest(table.detach()))

    @classmethod
    def uniform(cls, bits: int, step: Any, *, centre: Any = 0.0, **options: Any) -> Self:
        """A uniform quantiser, with 2ᵇⁱᵗˢ bins of one width.

        Args:
            bits: The resolution.
            step: The width of a bin in the units of A·x: a number, or one for each measurement.
            centre: The middle edge: a number, or one for each measurement. By default the range is
                symmetric about zero. For a range that starts at zero, it is 2ᵇⁱᵗˢ⁻¹·step. For a
                converter that rounds to the nearest level, it is step/2 lower.
            **options: The other arguments of `Quantized`.

        Example:
            >>> Quantized.uniform(2, 0.5).edges
            (-0.5, 0.0, 0.5)
        """
        if not (isinstance(bits, Integral) and 0 < int(bits) <= _MOST_BITS):
            raise ValueError(
                f"bits must be a whole number from 1 to {_MOST_BITS}, not {bits}. Finer values "
                f"are as good as analogue: use Gaussian()."
            )
        step, centre = as_tensor(step, "step"), as_tensor(centre, "centre")
        if not all((part > 0).all() for part in split(step)):
            raise ValueError(f"step is the width of a bin, so it must be positive, not {step}.")
        if broadcast(step.shape, centre.shape) is None:
            raise ValueError("Give step and centre one value each, or one for each measurement.")
        if step.is_complex() != centre.is_complex():  # I and Q share the real one
            step, centre = (v if v.is_complex() else v * (1 + 1j) for v in (step, centre))
        device = centre.device if step.is_cpu else step.device
        step, centre = placed(step, device)[..., None], placed(centre, device)[..., None]
        steps = torch.arange(1, 2**bits, device=device) - 2 ** (bits - 1)
        return cls(centre + step * steps, **options)

    def check(self, y: Tensor) -> None:
        y = interleave(y) if y.is_complex() else y
        if self._codes is not None and not (valid := decode(y, self._codes)[1]).all():
            raise ValueError(
                f"y holds {y[~valid][0]:g}, which is none of the codes {reprlib.repr(self.codes)}. "
                f"Give codes one value for each bin, as the converter writes it."
            )
        if not (self.codes or torch.equal(y, nearest := y.round().clamp(0, self.levels - 1))):
            raise ValueError(
                f"y must hold bin numbers from 0 to {self.levels - 1}, but it holds "
                f"{y[y != nearest][0]:g}. If the converter names its bins otherwise, pass codes: "
                f'"odd" for ±1, ±3, "signed", or a list. Only analogue values go through '
                f"channel.measure first."
            )

    def measure(self, u: Tensor, *, differentiable: bool = False) -> Tensor:
        u, names = as_analogue(u), []
        for part, edges in zip(split(u), self._tables(u, differentiable), strict=True):
            shared = edges.ndim == 1
            bins = torch.bucketize(part, edges) if shared else (part[..., None] > edges).sum(-1)
            name = self._name(bins, part)
            if differentiable:
                reach = _JITTER * abs2(u.detach()).mean(-1, keepdim=True).sqrt()
                other, crossed = chance_of_crossing(part, bins, edges, reach)
                name = name + (self._name(other, part) - name) * crossed
            names.append(name)
        return join([name.to(u.real.dtype) for name in names]) if u.is_complex() else names[0]

    def spoil(self, y: Tensor, generator: Generator) -> Tensor:
        jump = torch.randint(1, int(self.levels), y.shape, generator=generator, device="cpu")
        jump = jump.to(y.device)
        return self._name((self._bins(y) + jump) % int(self.levels), y).to(y.dtype)

    def observe(self, y: Tensor, unit: Tensor) -> Observed:
        """The lower and the upper edge of each bin. If y needs a gradient, a third tensor is the
        far edge of a neighbouring bin, whose gradient stands for the chance of a move there."""
        is_live, found = y.requires_grad and torch.is_grad_enabled(), []
        for part, edges in zip(split(y), self._tables(y, is_live), strict=True):
            ends = _ends(bins := self._bins(part.detach()), edges, unit)
            if is_live:
                other = neighbour(bins, edges.shape[-1])
                lower, upper = _ends(other, edges.detach(), unit.detach())
                moved = (part - part.detach()) / (self._name(other, part) - self._name(bins, part))
                ends = *ends, upper.where(other > bins, lower) + moved
            found.append(ends)
        return tuple(map(join, zip(*found, strict=True)))

    def score(self, observed: Observed, q: Tensor, std: Tensor) -> Score:
        derivatives = _derivatives(observed, q, std)
        if len(observed) == 2:
            return derivatives
        # The effect of a move: the slope is taken to be linear between its values in the two bins.
        lower, upper, far, q, std = (each.detach() for each in (*observed, q, std))
        other = _derivatives((upper.where(far > upper, far), far.where(far > upper, lower)), q, std)
        moved = observed[2] - far
        return map_tensors(lambda own, new: own + moved * (new - own.detach()), derivatives, other)

    def odds(self, observed: Observed, q: Tensor, std: Tensor) -> Tensor:
        return self.levels * probability(*_standardised(observed, q, std)[1:])

    def saved_arguments(self) -> dict[str, Any]:
        lists = {"edges": self.edges, "codes": self.codes}
        return super().saved_arguments() | {k: v for k, v in lists.items() if isinstance(v, tuple)}

    def extra_repr(self) -> str:
        edges = self.edges if isinstance(self.edges, tuple) else self.edges.shape
        codes = f"codes={reprlib.repr(self.codes)}" if self.codes else ""
        return ", ".join(
            filter(None, [f"edges={reprlib.repr(edges)}", codes, super().extra_repr()])
        )

    def guess(self, observed: Observed, unit: Tensor, row_sums: Tensor) -> tuple[Tensor, Tensor]:
        """Estimate the power by two Newton steps. They start from each bin's edge nearest zero,
        as the far edge of a wide bin says little."""
        lower, upper = observed = observed[:2]
        var = lower.maximum(-upper).clamp(min=0).square().mean(-1, keepdim=True)
        finest = _finest(self._table).to(unit) if self._finest is None else self._finest
        var = var + (finest / unit).square() / 4
        zeros = torch.zeros_like(lower)
        ideal = self if torch.compiler.is_compiling() else self._ideal()  # only for the kernel
        for _ in range(2):  # with no signal, all of that variance is estimated as noise
            estimates = Faults(var[..., 0], zeros[..., 0], zeros[..., 0])
            if native := channel_pass(ideal, observed, zeros, zeros[..., :1], estimates):
                var = native[2].noise_var[..., None]
            else:
                var = var + newton_step(self.score(observed, zeros, var.sqrt()), var)
        return torch.zeros_like(var), var

    def _tables(self, y: Tensor, is_live: bool) -> tuple[Tensor, ...]:
        """The edges for each real part of `y`, with any known offset."""
        if not (offset := self._held_offset(y)):
            return self._given_tables(y, is_live)
        shifts = offset.real, offset.imag
        return tuple(
            table + shift
            for table, shift in zip(self._given_tables(y, is_live), shifts, strict=False)
        )

    def levels_of(self, observed: Observed) -> Tensor:
        """The middle of a bin, or the one edge of an open one."""
        lower, upper = observed[:2]
        is_open = (upper - lower) > torch.finfo(lower.dtype).max ** 0.5
        return lower.where(lower.abs() < upper.abs(), upper).where(is_open, lower / 2 + upper / 2)

    def _given_tables(self, y: Tensor, is_live: bool) -> tuple[Tensor, ...]:
        """The edges for each real part of `y`, which they must fit.

        One row that was computed with a graph, as from the size of A·x, is a constant unless the
        measurement `is_live`. Such a channel can then serve many steps of training.
        """
        if (shared := self._shared_edges) is not None:
            shared = self._computed.value if self._computed and is_live else shared
            return (shared.to(y.real),) * (1 + y.is_complex())
        if self.edges.is_complex() and not y.is_complex():
            raise ValueError("edges is complex but y is real. Give real edges.")
        if broadcast(self.edges.shape[:-1], y.shape) != tuple(y.shape):
            raise ValueError(
                f"edges has shape {tuple(self.edges.shape)}, but y is {tuple(y.shape)}. Pass one "
                f"list of edges, or a row of them for each measurement."
            )
        tables = tuple(table.to(y.real) for table in split(self._table))
        if self.edges.requires_grad:  # a step of training may have taken one past another
            tables = tuple(table.sort().values for table in tables)
        return tables * (2 if y.is_complex() and len(tables) == 1 else 1)

    @property
    def _table(self) -> Tensor:
        """The finite edges, if they are a tensor."""
        return self.edges.narrow(-1, self._first, int(self.levels) - 1)

    def _bins(self, y: Tensor) -> Tensor:
        return (y if self._codes is None else decode(y, self._codes)[0]).long()

    def _name(self, bins: Tensor, like: Tensor) -> Tensor:
        return bins if self._codes is None else self._codes.to(like)[bins]


def _finest(edges: Tensor) -> Tensor:
    """The usual size of the edge that is nearest to zero without being zero."""
    sizes = torch.cat(split(edges)).abs()
    largest = sizes.max()  # which is zero only before they are trained
    return sizes.where(sizes > 0, largest + (largest == 0)).amin(-1).median()


def _ends(bins: Tensor, edges: Tensor, unit: Tensor) -> tuple[Tensor, ...]:
    """The lower and the upper edge of each bin. An open bin gets a far edge that is huge but
    finite, so that no infinity meets a gradient."""
    last, huge = edges.shape[-1], torch.finfo(unit.dtype).max / 8
    if edges.ndim == 1 and last < bins.shape[-1]:  # the table is shorter than a signal
        table, bins = (
            (edges / unit).clamp(-huge, huge).expand(*bins.shape[:-1], last),
            bins.clamp(0, last),
        )
        return pad(table, (1, 0), value=-huge).gather(-1, bins), pad(
            table, (0, 1), value=huge
        ).gather(-1, bins)
    places = torch.stack([bins - 1, bins], -1).clamp(0, last - 1)
    lower, upper = (edges.expand(*bins.shape, last).gather(-1, places) / unit[..., None]).unbind(-1)
    return lower.masked_fill(bins == 0, -huge).clamp(-huge, huge), upper.masked_fill(
        bins == last, huge
    ).clamp(-huge, huge)


def _derivatives(observed: Observed, q: Tensor, std: Tensor) -> Score:
    upward, near, width = _standardised(observed, q, std)
    slope, *rest = interval(near, width)
    return Score((2 * upward - 1) * slope, *rest)


def _standardised(observed: Observed, q: Tensor, std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Whether each bin lies above q, as it is reflected otherwise; its near edge; and its width."""
    lower, upper = observed[:2]
    above, below = lower - q, q - upper
    upward = (above - below).detach().sign().clamp(min=0)
    near = torch.lerp(below, above, upward).maximum(-_FAR * std) / std
    return upward, near, (upper - lower).minimum(2 * _FAR * std) / std


def _inner_edges(edges: Any) -> Tensor:
    given = as_tensor(edges, "edges")
    if given.ndim == 0 or given.numel() == 0:
        raise ValueError("edges must be a list with at least one finite edge, or M such rows.")
    if given.ndim == 1 and not (given.requires_grad and given.is_leaf):
        given = given[None] if given.is_complex() else given.cpu().double()
    for part in split(given):
        if not (part.diff() > 0).all() and not part.isnan().any():
            raise ValueError(
                f"edges must be strictly increasing: sort {reprlib.repr(part.tolist())} along the "
                f"last axis and drop repeats."
            )
    inner = given[..., ~given.isinf().reshape(-1, given.shape[-1]).all(0)]
    if inner.numel() == 0 or not inner.isfinite().all():
        raise ValueError(
            f"edges must have at least one finite edge, as many in each row, and no NaN, not "
            f"{reprlib.repr(given.tolist())}."
        )
    return inner
