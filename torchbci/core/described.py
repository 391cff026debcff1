"""A tensor that keeps its description when it is copied, moved or cast."""

from collections.abc import Callable
from copy import deepcopy
from functools import wraps
from typing import Any

from torch import Tensor, nn

from torchbci import fixes
from torchbci.functional.backend import is_concrete

# This attribute holds a `SignalInfo` as a bare tuple, because ``torch.load`` refuses other classes.
ATTRIBUTE = "_signal_info"


def describe_in_place(fresh: Tensor, fields: tuple[Any, ...]) -> Tensor:
    """Attach a description to a tensor that nobody else holds yet."""
    setattr(fresh, ATTRIBUTE, fields)
    # Tensors of a graph, a transform or another library keep their class, and get the attribute.
    if is_concrete(fresh) and type(fresh) is Tensor:
        fresh.__class__ = DescribedTensor
    return fresh


def _keeping(method: Callable[..., Any]) -> Any:
    @wraps(method)
    def kept(self: Tensor, *arguments: Any, **options: Any) -> Any:
        out = method(self, *arguments, **options)
        if out is self or not isinstance(out, Tensor):
            return out
        return describe_in_place(out, getattr(self, ATTRIBUTE, ()))

    return kept


class _WhenCompiled:
    """A missing attribute that tells us when torch.compile first inspects a described tensor.

    The fix that it applies needs torch's compiler, which takes seconds to import any earlier.
    """

    def __get__(self, tensor: Tensor | None, owner: type) -> Any:
        fixes.admit_to_compiled_graphs(owner)
        raise AttributeError("__tensor_flatten__")


class DescribedTensor(Tensor):
    """A step's output. The methods below keep its description; all else gives a plain tensor."""

    # Switched off as for a Parameter, so that operations run at the speed of a plain tensor's.
    __torch_function__ = nn.Parameter.__torch_function__
    __tensor_flatten__ = _WhenCompiled()

    clone = _keeping(Tensor.clone)
    detach = _keeping(Tensor.detach)
    contiguous = _keeping(Tensor.contiguous)
    to = _keeping(Tensor.to)
    cpu = _keeping(Tensor.cpu)
    cuda = _keeping(Tensor.cuda)
    pin_memory = _keeping(Tensor.pin_memory)
    type = _keeping(Tensor.type)
    type_as = _keeping(Tensor.type_as)
    double = _keeping(Tensor.double)
    float = _keeping(Tensor.float)
    half = _keeping(Tensor.half)
    bfloat16 = _keeping(Tensor.bfloat16)

    def _plain(self) -> Tensor:
        """An ordinary tensor with the same memory and attributes."""
        plain = Tensor.detach(self).requires_grad_(self.requires_grad)
        vars(plain).update(vars(self))
        return plain

    def __copy__(self) -> Tensor:
        return describe_in_place(self._plain(), getattr(self, ATTRIBUTE, ()))

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return describe_in_place(deepcopy(self._plain(), memo), getattr(self, ATTRIBUTE, ()))

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A file must not name this class, or torch.load would refuse it.
        return self._plain().__reduce_ex__(protocol)
