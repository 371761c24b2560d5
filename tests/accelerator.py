"""An imitation of an accelerator, on which a whole call can run.

Its tensors are on the `meta` device, but each one's storage has a twin on the CPU that holds its
values. It refuses whatever torch says that MPS refuses, or CUDA in deterministic mode.
"""

import re
from contextlib import contextmanager, nullcontext
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchamp._numerics import tensors

DEVICE = torch.device("meta")

# From the docstring of `torch.use_deterministic_algorithms`.
NONDETERMINISTIC = re.compile(
    r"(nan)?median\.dim|histc|bincount|put_?\.|max_unpool|nll_loss|"
    r"(.*adaptive_.*|avg_pool3d|reflection_pad.*|upsample_.*(linear|cubic).*|grid_sampl.*)_backward"
)
# From the expected failures in `torch.testing._internal.common_mps`.
NOT_ON_MPS = re.compile(r"_?linalg_(svd|eig|lstsq|pinv)|special_(log_ndtr|ndtri)|logspace|mode\.")
REAL_ON_MPS = re.compile(r"_?linalg_(cholesky|inv|solve|qr|slogdet|det|lu)")
CROSSES_DEVICES = re.compile(r"(index|index_put_?|_index_put_impl_)\.")


def _map(function, value):
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)([_map(function, item) for item in value])
    return value


def _alias(tensor, storage):
    """A tensor on this storage, laid out like `tensor`."""
    alias = torch.empty(0, dtype=tensor.dtype, device=storage.device)
    alias.set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())
    torch._C._set_conj(alias, tensor.is_conj())
    return alias


def _values(tensor):
    return _alias(tensor, tensor.untyped_storage().twin) if tensor.is_meta else tensor


def _placed(values):
    assert values.dtype not in (torch.float64, torch.complex128), "MPS has no double precision"
    tensor = torch.empty_strided(values.shape, values.stride(), dtype=values.dtype, device=DEVICE)
    tensor.untyped_storage().twin = values.untyped_storage()
    return tensor


def _check(name, given, options):
    devices = {tensor.device for tensor in given if tensor.ndim or tensor.is_meta}
    assert len(devices) <= 1 or (CROSSES_DEVICES.match(name) and given[0].is_meta), name
    assert options.get("generator") is None, f"{name} is given a generator of the CPU"
    assert not NONDETERMINISTIC.match(name), name
    assert not NOT_ON_MPS.match(name), name
    assert not (REAL_ON_MPS.match(name) and given[0].is_complex()), name
    assert not (name.startswith("cumsum") and given[0].is_floating_point()), name


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, given = kwargs or {}, []
        with torch._C.DisableTorchFunction():
            if func.is_view or torch.Tag.inplace_view in func.tags:
                return func(*args, **kwargs)
            _map(given.append, args)
            target = kwargs.get("device")
            if target != DEVICE and not any(tensor.is_meta for tensor in given):
                return func(*args, **kwargs)
            if func is not torch.ops.aten.copy_.default:
                _check(func.__name__, given, kwargs)
            options = {name: _map(_values, value) for name, value in kwargs.items()}
            result = func(*_map(_values, args), **options | ({"device": "cpu"} if target else {}))
            if func._schema.is_mutable:
                return kwargs.get("out", args[0])
            return _map(_placed, result) if target in (None, DEVICE) else result


class _Functions(TorchFunctionMode):
    """The calls that would notice `meta` before they reach an operation."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func == Tensor.is_meta.__get__:
            return False
        if func == Tensor.is_mps.__get__:
            return args[0].device == DEVICE
        if func is Tensor.tolist:
            return args[0].cpu().tolist()
        if func is Tensor.new_tensor:
            func, args, kwargs = torch.tensor, args[1:], _like(args[0]) | kwargs
        if func in (torch.tensor, torch.as_tensor) and not isinstance(args[0], Tensor):
            device = kwargs.get("device") or torch.get_default_device()
            return func(*args, **kwargs | {"device": "cpu"}).to(device)
        return func(*args, **kwargs)


def _like(tensor):
    return {"dtype": tensor.dtype, "device": tensor.device}


@contextmanager
def accelerator():
    # In inference mode, operations would arrive before torch has taken them apart.
    without_inference = mock.patch("torch.inference_mode", return_value=nullcontext())
    own_constants = mock.patch.dict(tensors._CONSTANTS, clear=True)  # plain `meta` ones are empty
    with without_inference, own_constants, _Functions(), _Operations():
        yield DEVICE
