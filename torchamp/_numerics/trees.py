"""Operations on trees: nested tuples of tensors that all start with the same batch axes."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import _register_namedtuple, tree_flatten, tree_unflatten

from torchamp._numerics.tensors import has_values, is_exporting

Tree = TypeVar("Tree")

_CACHED_BYTES = 2**19  # the size of one temporary, per thread, that `map_in_cache_blocks` aims for
_MOST_LANES = 4  # the longest axis that `lanes` unrolls, since each slice adds code to compile
_PLACEHOLDER = torch.empty(0, device="cpu")


def map_tensors(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to the tensors in nested tuples of one structure; keep everything else."""
    if isinstance(tree, Tensor):
        return function(tree, *others)
    if not isinstance(tree, tuple):
        return tree
    if others:
        items = [map_tensors(function, *item) for item in zip(tree, *others, strict=True)]
    else:  # the usual case, in half of the time
        items = [function(i) if isinstance(i, Tensor) else map_tensors(function, i) for i in tree]
    return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)


def leaves(tree: Any) -> list[Tensor]:
    """The tensors in nested tuples."""
    found = []
    for item in tree if isinstance(tree, tuple) else (tree,):
        if isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, tuple):
            found += leaves(item)
    return found


def rebuilder(tree: Tree) -> Callable[[Iterable[Tensor]], Tree]:
    """The inverse of `leaves` for trees like this one. It keeps none of this one's tensors."""
    outline = map_tensors(lambda _: _PLACEHOLDER, tree)
    return lambda tensors: map_tensors(partial(next, iter(tensors)), outline)


def broadcast_like(value: Tensor, like: Tensor) -> Tensor:
    """`value` (..., 1), shaped to broadcast over whatever follows the batch axes of `like`."""
    if value.ndim == like.ndim:
        return value
    return value.view(value.shape[:-1] + (1,) * (like.ndim - value.ndim + 1))


def concatenate_rows(values: Tensor, places: Tensor) -> Tensor:
    """Select rows of `values` (..., K) by their flat batch indices, and join them into one row."""
    return values.flatten(0, -2)[places].reshape(1, -1)


def choose_each(first: Tensor, one: Tree, other: Tree) -> Tree:
    """`torch.where` for each signal: `one` where the mask `first` (...) is true, else `other`."""
    return map_tensors(
        lambda a, b: torch.where(broadcast_like(first[..., None], a), a, b), one, other
    )


def select(tree: Tree, mask: Tensor) -> Tree:
    """The signals in `mask` (...), as a flat batch."""
    return take(tree, mask.reshape(-1).nonzero()[:, 0], mask.ndim)


def take(tree: Tree, places: Tensor, axes: int) -> Tree:
    """The signals at these `places` in the flat batch, of a tree with so many batch `axes`. Unlike
    `select`, this does not wait for the device."""
    if axes == 1:
        return map_tensors(lambda t: t.index_select(0, places), tree)
    return map_tensors(lambda t: t[None].flatten(0, axes).index_select(0, places), tree)


def select_own(tensor: Tensor, mask: Tensor, axes: int) -> Tensor:
    """`select` for a tensor whose last `axes` follow batch axes that broadcast to the mask. If it
    has no batch axes, all signals share it, and it is returned as it is."""
    return tensor if tensor.ndim == axes else tensor.expand(*mask.shape, *[-1] * axes)[mask]


def gather(pieces: Sequence[tuple[Tensor, Tree]], batch: torch.Size) -> Tree:
    """One tree for the whole batch, from pieces that each come with their signals' places in it."""
    places, trees = zip(*pieces, strict=True)
    if len(trees) == 1 and places[0].shape == batch:  # one piece is in order
        return trees[0]
    order = torch.cat(places).argsort().reshape(batch)
    return map_tensors(lambda *parts: torch.cat(parts)[order], *trees)


def put(whole: Tree, mask: Tensor, part: Tree) -> Tree:
    """A copy of `whole` in which the signals in `mask` (...) are replaced by those of `part`.

    `part` has one batch axis, with an entry for each true value in `mask`.
    """
    if mask.ndim == 1:
        places = mask.nonzero()[:, 0]
        return map_tensors(lambda a, b: a.index_copy(0, places, b), whole, part)
    return map_tensors(
        lambda a, b: a.masked_scatter(broadcast_like(mask[..., None], a), b), whole, part
    )


def map_in_cache_blocks(
    function: Callable[..., Tree], *arguments: Any, like: Tensor, copies: int = 1
) -> Tree:
    """Apply `function` to blocks of the batch that are small enough for the CPU's cache.

    `function` must treat each signal independently. Eager arithmetic on a CPU is limited by memory
    bandwidth unless its temporaries fit in the cache. To choose the size of a block, each temporary
    is assumed to be `copies` times as large as `like`.
    """
    if like.ndim != 2 or not (like.is_cpu and has_values(like)):
        return function(*arguments)
    row_bytes = copies * like.shape[-1] * like.element_size()
    rows = max(_CACHED_BYTES * torch.get_num_threads() // row_bytes, 1)
    if len(like) < 2 * rows:
        return function(*arguments)
    tensors, structure = tree_flatten(arguments)
    blocks = [
        function(*tree_unflatten(block, structure))
        for block in zip(*(tensor.split(rows) for tensor in tensors), strict=True)
    ]
    return concatenate(blocks)


def map_in_chunks(function: Callable[..., Tree], tensors: Sequence[Tensor], rows: int) -> Tree:
    """Apply `function` to `rows` signals at a time, to limit the memory of its temporaries.

    The results are written straight into one output, for the reason given in `row_blocks`.
    """
    first, total = function(*(tensor[:rows] for tensor in tensors)), tensors[0].shape[0]
    if total <= rows:
        return first
    whole = map_tensors(lambda part: part.new_empty((total, *part.shape[1:])), first)
    for start in range(0, total, rows):
        block = slice(start, start + rows)
        part = function(*(tensor[block] for tensor in tensors)) if start else first
        map_tensors(lambda to, values, block=block: to[block].copy_(values), whole, part)
    return whole


def lanes(trees: Sequence[Tree], axis: int) -> list[Tree]:
    """The `trees` in a row along a short `axis`, as the pieces that are fastest to loop over.

    In eager mode they are one piece, since every operation has a fixed overhead. Under
    `torch.compile` each index is its own piece. The compiler only fuses operations whose shapes
    agree, and unrolling the axis lets it keep a whole formula in registers.
    """
    lengths = [leaves(tree)[0].shape[axis] for tree in trees]
    if max(lengths) > _MOST_LANES or not torch.compiler.is_compiling() or is_exporting():
        return [concatenate(trees, axis)]
    return [
        map_tensors(lambda t, k=k: t.narrow(axis, k, 1), tree)
        for tree, length in zip(trees, lengths, strict=True)
        for k in range(length)
    ]


def concatenate(trees: Sequence[Tree], axis: int = 0) -> Tree:
    """Concatenate the corresponding tensors of several trees that have the same structure."""
    if len(trees) == 1:
        return trees[0]
    return map_tensors(lambda *pieces: torch.cat(pieces, axis), *trees)


def exportable(cls: type[Tree]) -> type[Tree]:
    """Register a named tuple for `torch.export.save`. Saved programs hold its name: keep it."""
    _register_namedtuple(cls, serialized_type_name=f"torchamp.{cls.__name__}")
    return cls
