"""A stand-in for a GPU: tensors that claim to be on the meta device, and compute on the CPU.

As with CUDA, an operation that mixes them with CPU tensors fails, and so does `.numpy()`. And the
same seed gives other random numbers there.
"""

import sys
from collections import Counter
from contextlib import contextmanager
from functools import cache

import torch
from torch import Tag
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

aten, META, CPU = torch.ops.aten, torch.device("meta"), torch.device("cpu")
# A GPU's tensor takes indices from the host, and so does the gradient of that indexing.
MAY_MIX = {aten.copy_.default, aten.index.Tensor, aten.index_put_.default, aten.index_put.default}
# With these, the host waits for the device: for a value, an error code, or the size of a result.
WAITS = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "unique_dim", "_unique2"),
    *("_linalg_check_errors", "_linalg_eigh", "masked_scatter"),
}
LITERAL = {torch.tensor, torch.as_tensor, torch.Tensor.new_tensor}
LITERAL |= {torch.Tensor.__getitem__, torch.Tensor.__setitem__}
HAND_OVER = "gen_candidates_scipy", "scipy_minimize"
# The device's "operations", their results' "elements", and the copies to the host under the name
# of the function that causes them, or "scipy".
TALLY = Counter()


def count_copy():
    frame = sys._getframe()
    while frame.f_back and "botorch_lfi." not in frame.f_globals.get("__name__", ""):
        if frame.f_code.co_name in HAND_OVER:
            return TALLY.update(["scipy"])
        frame = frame.f_back
    return TALLY.update([frame.f_code.co_qualname])


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        shell = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device=META,
        )
        shell.held = values
        return shell

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})

    def tolist(self):
        count_copy()
        return self.held.tolist()

    def __repr__(self):
        return f"Remote({self.tolist()})"

    def __format__(self, spec):
        return format(self.tolist(), spec)

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        if isinstance(self, torch.nn.Parameter):
            twin = torch.nn.Parameter(twin, self.requires_grad)
        return memo.setdefault(id(self), twin)


def unwrapped(value, seen):
    """With the values in place of each `Remote`. It lists in `seen` all the tensors that it meets.

    This sees every operation, and torch's pytrees are slow.
    """
    if isinstance(value, torch.Tensor):
        seen.append(value)
        return value.held if isinstance(value, Remote) else value
    if isinstance(value, (list, tuple)):
        return [unwrapped(part, seen) for part in value]
    return value


def wrapped(result, counts):
    if isinstance(result, torch.Tensor):
        TALLY["elements"] += counts and result.numel()
        return Remote(result)
    if isinstance(result, (list, tuple)):
        return type(result)([wrapped(part, counts) for part in result])
    return result


@cache
def traits(function):
    """Its name, and whether it draws, changes a shape in place, and writes to an argument."""
    tags = (tag in function.tags for tag in (Tag.nondeterministic_seeded, Tag.inplace_view))
    return function.overloadpacket.__name__, *tags, function._schema.is_mutable


def dispatch(function, args, kwargs):
    name, draws, reshapes, mutates = traits(function)
    tensors, target = [], kwargs.get("device")
    plain, options = unwrapped(args, tensors), {k: unwrapped(x, tensors) for k, x in kwargs.items()}
    on_host = [x for x in tensors if not isinstance(x, Remote)]
    if remote := len(on_host) < len(tensors):
        # Arithmetic takes a single number from the host, but a clamp does not.
        if any(x.ndim or name.startswith("clamp") for x in on_host) and not (
            function in MAY_MIX and (isinstance(args[0], Remote) or function is aten.copy_.default)
        ):
            raise RuntimeError(f"{function} mixes devices")
        masked = name.startswith("index") and any(x.dtype == torch.bool for x in tensors[1:])
        if name in WAITS or masked or (name == "_to_copy" and target == CPU):
            count_copy()
    if target is not None:
        remote, options["device"] = target == META, CPU
    if remote and draws:
        torch.rand((), device=CPU)
    result = function(*plain, **options)
    if not remote:
        return result
    TALLY["operations"] += (counts := not function.is_view)
    if reshapes:
        with torch.utils._mode_utils.no_dispatch():
            args[0].as_strided_(result.shape, result.stride())
    if mutates and result is plain[0]:
        TALLY["elements"] += counts and result.numel()
        return args[0]
    return wrapped(result, counts)


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


def without_lists(index):
    if isinstance(index, tuple):
        return tuple(map(without_lists, index))
    if not isinstance(index, list):
        return index
    return torch.tensor(index, dtype=None if index else torch.long, device=CPU)


class Literals(TorchFunctionMode):
    """torch discards the data of a literal on the meta device, so it is built on the CPU first."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function not in LITERAL:
            return function(*args, **kwargs)
        if function is torch.Tensor.new_tensor:
            like, data = args
            function, args, kwargs = (
                torch.tensor,
                (data,),
                {"dtype": like.dtype, "device": like.device} | kwargs,
            )
        if function in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")) == "meta":
            return function(
                *args, **kwargs | {"device": getattr(args[0], "device", None) or CPU}
            ).to(META)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            args = args[0], without_lists(args[1]), *args[2:]
        if function is torch.Tensor.__setitem__ and isinstance(args[2], int | float):
            args = *args[:2], torch.tensor(args[2], dtype=args[0].dtype).to(args[0].device)
        return function(*args, **kwargs)


@contextmanager
def stand_in():
    """Gives the device's name."""
    with Literals(), Operations():
        yield "meta"
