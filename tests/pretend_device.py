"""A device that computes on the CPU, but refuses what CUDA refuses and, on request, what MPS does.

Registering a device changes torch for the rest of the process, so import this only in a process of
its own, as tests/modules/test_devices.py does.
"""

from contextlib import contextmanager
from pathlib import Path
from traceback import extract_stack
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_map, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from tests.operations import INDEXING, tensors_in
from torchbci.functional import precision

_setup_privateuseone_for_python_backend(rename="pretend")
DEVICE = torch.device("pretend", 0)
# It draws from the CPU's generator.
torch.pretend.manual_seed = lambda seed: None
torch.pretend.get_rng_state = lambda *_: torch.get_rng_state()
torch.pretend.set_rng_state = lambda state, *_: torch.set_rng_state(state)
WIDE = (torch.float64, torch.complex128)
faults = set()


def refuse(message):
    """Only note the fault: an exception in a backward pass on such a device ends the process."""
    node = torch._C._current_autograd_node()
    # torch's own formula takes float64 on a device that it does not know, but not on MPS.
    if node and node.name() == "RenormBackward0" and "float64" in message:
        return
    frames = [frame for frame in extract_stack() if "torchbci" in Path(frame.filename).parts]
    message += f" In {node.name()}." if node else ""
    faults.add(message + "".join(f" At {f.filename}:{f.lineno}." for f in frames[-1:]))


def lacks_float64():
    return DEVICE.type in precision._WITHOUT_FLOAT64


class Remote(torch.Tensor):
    """Says that it is on the device, and keeps its values in ``host``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if lacks_float64() and host.dtype in WIDE:
            refuse("This device has no float64.")
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **layout
        )
        torch._C._set_conj(self, host.is_conj())
        torch._C._set_neg(self, host.is_neg())
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return run(function, args, kwargs or {})

    def tolist(self):
        return self.host.tolist()

    def __deepcopy__(self, memo):
        twin = Remote(self.host.clone()).requires_grad_(self.requires_grad)
        vars(twin).update(vars(self) | {"host": twin.host})
        return twin

    def __repr__(self):
        return f"Remote({self.host})"


def is_remote(value):
    return isinstance(value, Remote)


def check(function, args, kwargs):
    """Refuse unless a GPU takes these arguments, of which at least one is on it."""
    name = function.overloadpacket.__name__
    if name in ("_to_copy", "copy_"):
        source, target = (args[1], args[0]) if name == "copy_" else (args[0], None)
        dtype = kwargs.get("dtype") if target is None else target.dtype
        if lacks_float64() and is_remote(source) and dtype in WIDE:
            refuse("One copy from this device to float64 may write nothing.")
        return
    if name == "constant_pad_nd" and lacks_float64() and args[0].ndim > 4:
        refuse("Padding a tensor of more than four axes may corrupt it.")
    # Indices may come from the host, and so may a single number that is only read.
    operands = tensors_in((args[0], args[2:], kwargs) if name in INDEXING else (args, kwargs))
    local = [tensor for tensor in operands if not is_remote(tensor)]
    needs_first = name in INDEXING or function._schema.is_mutable
    if any(tensor.ndim for tensor in local) or (needs_first and not is_remote(operands[0])):
        refuse(f"{function} was given tensors on the CPU and on the device.")


def run(function, args, kwargs):
    remote = {id(t.host): t for t in tensors_in((args, kwargs)) if is_remote(t)}
    target = kwargs.get("device")
    stays = bool(remote) if target is None else torch.device(target).type == DEVICE.type
    if remote:
        check(function, args, kwargs)
    if stays and kwargs.get("generator") is not None:
        refuse(f"{function} was given a generator of the CPU.")
    host_args, host_kwargs = tree_map_only(Remote, lambda t: t.host, (args, kwargs))
    out = function(*host_args, **host_kwargs | ({"device": "cpu"} if stays and target else {}))
    if stays and torch.Tag.inplace_view in function.tags:
        return return_and_correct_aliasing(function, args, kwargs, args[0])
    if function._schema.is_mutable:
        return tree_map(lambda value: remote.get(id(value), value), out)
    return tree_map_only(torch.Tensor, Remote, out) if stays else out


class Factories(TorchDispatchMode):
    """Sees the operations that make a tensor on the device out of nothing."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return run(function, args, kwargs or {})


class Literals(TorchFunctionMode):
    """Lists and numbers become tensors behind the dispatcher's back, so those are made here."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and is_remote(args[0]):
            defaults = {"dtype": args[0].dtype, "device": DEVICE}
            function, args, kwargs = torch.tensor, args[1:], defaults | kwargs
        if function in (torch.tensor, torch.as_tensor) and not isinstance(args[0], torch.Tensor):
            if torch.device(kwargs.get("device") or "cpu").type == DEVICE.type:
                return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        elif function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and is_remote(
            args[0]
        ):
            tensor, index, *values = args
            index = index if isinstance(index, tuple) else (index,)
            index = tuple(torch.tensor(i).long() if isinstance(i, list) else i for i in index)
            args = tensor, index, *(torch.as_tensor(v, dtype=tensor.dtype) for v in values)
        return function(*args, **kwargs)


@contextmanager
def pretending(float64=True):
    """Within this block, tensors and modules can be moved to `DEVICE`. It fails on a fault."""
    without = precision._WITHOUT_FLOAT64 | (set() if float64 else {DEVICE.type})
    with (
        patch.object(precision, "_WITHOUT_FLOAT64", without),
        torch.autograd.set_multithreading_enabled(False),
        Factories(),
        Literals(),
    ):
        faults.clear()
        yield DEVICE
    assert not faults, sorted(faults)
