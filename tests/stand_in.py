"""A stand-in for a GPU: tensors that claim to be on the meta device, and compute on the CPU.

As with CUDA, an operation that mixes them with CPU tensors fails, and so does `.numpy()`. And the
same seed gives other random numbers there.
"""

import sys
from collections import Counter
from contextlib import contextmanager

import torch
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


def tensors_in(value):
    """This and `mapped` see every operation, and torch's pytrees are slow."""
    if isinstance(value, list | tuple):
        return [x for part in value for x in tensors_in(part)]
    return [value] if isinstance(value, torch.Tensor) else []


def mapped(function, value):
    if isinstance(value, list | tuple):
        return type(value)([mapped(function, part) for part in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def held(x):
    return x.held if isinstance(x, Remote) else x


def dispatch(function, args, kwargs):
    tensors = tensors_in((args, *kwargs.values()))
    remote = any(isinstance(x, Remote) for x in tensors)
    # Arithmetic takes a single number from the host, but a clamp does not.
    least = 0 if function.overloadpacket.__name__.startswith("clamp") else 1
    strays = [x for x in tensors if not isinstance(x, Remote) and x.ndim >= least]
    if (
        remote
        and strays
        and not (
            function in MAY_MIX and (isinstance(args[0], Remote) or function is aten.copy_.default)
        )
    ):
        raise RuntimeError(f"{function} mixes devices")
    if remote:
        name = function.overloadpacket.__name__
        masked = name.startswith("index") and any(x.dtype == torch.bool for x in tensors[1:])
        if name in WAITS or masked or (name == "_to_copy" and kwargs.get("device") == CPU):
            count_copy()
    if kwargs.get("device") is not None:
        remote, kwargs = kwargs["device"] == META, kwargs | {"device": CPU}
    if remote and torch.Tag.nondeterministic_seeded in function.tags:
        torch.rand((), device=CPU)
    plain, options = mapped(held, args), {key: mapped(held, x) for key, x in kwargs.items()}
    result = function(*plain, **options)
    if remote and not function.is_view:
        sizes = (x.numel() for x in tensors_in(result))
        TALLY.update(operations=1, elements=sum(sizes))
    if torch.Tag.inplace_view in function.tags and remote:
        with torch.utils._mode_utils.no_dispatch():
            args[0].as_strided_(result.shape, result.stride())
    if plain and result is plain[0] and function._schema.is_mutable:
        return args[0]
    return mapped(Remote, result) if remote else result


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
