"""Nested tuples of tensors that all start with the same batch axes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import _register_namedtuple, tree_flatten, tree_unflatten

from torchamp._numerics.tensors import is_exporting, readable

Tree = TypeVar("Tree")

_CACHED_BYTES = 2**19  # of one temporary, for each thread
_MOST_LANES = 4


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
    if isinstance(tree, Tensor):
        return [tree]
    return [leaf for item in tree for leaf in leaves(item)] if isinstance(tree, tuple) else []


def leading(value: Tensor, like: Tensor) -> Tensor:
    """`value` (..., 1), shaped to broadcast over whatever follows the batch axes of `like`."""
    if value.ndim == like.ndim:
        return value
    return value.view(value.shape[:-1] + (1,) * (like.ndim - value.ndim + 1))


def end_to_end(values: Tensor, places: Tensor) -> Tensor:
    """The rows of `values` (..., K) at `places` in the flat batch, as one long row (1, ...)."""
    return values.flatten(0, -2)[places].reshape(1, -1)


def choose_each(first: Tensor, one: Tree, other: Tree) -> Tree:
    """For each signal, `one` where `first` (...) holds, and `other` elsewhere."""
    return map_tensors(lambda a, b: torch.where(leading(first[..., None], a), a, b), one, other)


def pick(tree: Tree, places: Tensor) -> Tree:
    """The signals at `places` in the flat batch, of tensors with one axis after the batch's."""
    return map_tensors(lambda tensor: tensor.reshape(-1, tensor.shape[-1])[places], tree)


def put(whole: Tree, mask: Tensor, part: Tree) -> Tree:
    """A copy of `whole`, with the flat batch `part` in place of the signals in `mask` (...)."""
    if mask.ndim == 1:
        places = mask.nonzero()[:, 0]
        return map_tensors(lambda a, b: a.index_copy(0, places, b), whole, part)
    return map_tensors(lambda a, b: a.masked_scatter(leading(mask[..., None], a), b), whole, part)


def in_cache(function: Callable[..., Tree], *arguments: Any, like: Tensor, copies: int = 1) -> Tree:
    """`function`, which treats each signal alone, applied to a few rows of `like` at a time.

    Eager arithmetic on a CPU is bound by memory unless its temporaries fit in the cache. Each is
    taken to be `copies` times as large as `like`.
    """
    if like.ndim != 2 or not (like.is_cpu and readable(like)):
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


def few_at_a_time(function: Callable[..., Tree], tensors: Sequence[Tensor], rows: int) -> Tree:
    """`function`, whose temporaries dwarf its results, applied to `rows` signals at a time.

    The results go straight into their places, for the reason given in `row_blocks`.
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


def lanes(tree: Tree, axis: int) -> list[Tree]:
    """`tree` in the pieces along a short `axis` that are fastest to work through in a Python loop.

    Eagerly that is one piece, as each operation is a kernel. The compiler fuses operations only if
    their shapes agree, so it gets one for each place, and then holds a whole formula in registers.
    """
    length = tree_flatten(tree)[0][0].shape[axis]
    if length > _MOST_LANES or not torch.compiler.is_compiling() or is_exporting():
        return [tree]
    return [map_tensors(lambda t, k=k: t.narrow(axis, k, 1), tree) for k in range(length)]


def concatenate(trees: Sequence[Tree], axis: int = 0) -> Tree:
    """Trees of one structure, as one."""
    if len(trees) == 1:
        return trees[0]
    return map_tensors(lambda *pieces: torch.cat(pieces, axis), *trees)


def exportable(cls: type[Tree]) -> type[Tree]:
    """Let `torch.export.save` write this named tuple. Saved programs hold its name: keep it."""
    _register_namedtuple(cls, serialized_type_name=f"torchamp.{cls.__name__}")
    return cls
