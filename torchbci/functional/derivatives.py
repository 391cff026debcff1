"""Cheap first derivatives that leave second ones, forward mode and `torch.func` right.

Every result is defined by plain tensor operations, which all of torch's transforms understand. A
shortcut serves only the ordinary call and the ordinary backward pass.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchbci import fixes
from torchbci.functional.backend import is_ordinary, needs_derivative

Gradients = Sequence[Tensor | None]

_no_forward_mode = fixes.torch_internals().no_forward_mode


@contextmanager
def no_derivatives() -> Iterator[None]:
    """As `torch.no_grad`, which alone would let the tangents of forward mode through."""
    with torch.no_grad(), _no_forward_mode():
        yield


def pull_back(function: Callable[..., Any], grads: Any, *inputs: Tensor) -> Gradients:
    """The gradients of ``inputs``, given those of the function's outputs, by running it again."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Use aliases, so that an input that was computed from another is not counted twice.
        aliases = [x.view_as(x) for x in inputs]
        outputs = function(*aliases)
    pairs = [(outputs, grads)] if isinstance(outputs, Tensor) else zip(outputs, grads, strict=True)
    outputs, grads = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
    wanted = [x for x in aliases if x.requires_grad]
    found = torch.autograd.grad(outputs, wanted, grads, None, create_graph, allow_unused=True)
    remaining = iter(found)
    return [next(remaining) if x.requires_grad else None for x in aliases]


class _Shortcut(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, definition: Any, forward: Any, backward: Any, *inputs: Tensor) -> Any:
        ctx.definition, ctx.shortcut = definition, backward
        ctx.save_for_backward(*inputs)
        # autograd lets no later layer change a view from here in place, as ELU(inplace=True) does.
        out = forward(*inputs)
        return out.detach() if isinstance(out, Tensor) else out

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        inputs, given = ctx.saved_tensors, grads[0] if len(grads) == 1 else grads
        if ctx.shortcut is None or needs_derivative(*grads, *inputs):
            return None, None, None, *pull_back(ctx.definition, given, *inputs)
        return None, None, None, *ctx.shortcut(given, *inputs)


def with_shortcut(
    definition: Callable[..., Any],
    forward: Callable[..., Any],
    backward: Callable[..., Gradients] | None,
    *inputs: Tensor,
) -> Any:
    """``definition(*inputs)``, by a cheaper way where there is one. Only the inputs are saved.

    Args:
        definition: plain tensor operations from the inputs to a tensor or a tuple of tensors
        forward: gives the same values, and need not be differentiable
        backward: maps ``(grad, *inputs)`` to the inputs' gradients, and need not be differentiable
            either. Without it the backward pass runs the definition.
        *inputs: every tensor that may carry a derivative
    """
    if not is_ordinary(*inputs):
        return definition(*inputs)
    if needs_derivative(*inputs):
        return _Shortcut.apply(definition, forward, backward, *inputs)
    return forward(*inputs)


def change(x: Tensor) -> Tensor:
    """Zero, with the derivatives of ``x``: the variable of a Taylor series around its value."""
    return x - x.detach()


def unknown_remainder(difference: Tensor) -> Tensor:
    """End a second-order series in a `change`, so that no third derivative passes for zero.

    The result and its first two derivatives are zero, and the third is not finite.
    """
    return difference**2.5


class _SymmetricMap(torch.autograd.Function):
    """A linear map that is its own adjoint, whatever algorithm computes it."""

    generate_vmap_rule = True

    @staticmethod
    def forward(function: Callable[..., Tensor], x: Tensor, *constants: Tensor) -> Tensor:
        return function(x, *constants).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.function, _, *constants = inputs
        ctx.save_for_backward(*constants)
        ctx.save_for_forward(*constants)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        constants = ctx.saved_tensors
        return None, _SymmetricMap.apply(ctx.function, grad, *constants), *[None] * len(constants)

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor, *unused: Tensor) -> Tensor:
        return _SymmetricMap.apply(ctx.function, tangent, *ctx.saved_tensors)


def at_optimum(
    optimum: Tensor,
    gradient: Callable[..., Tensor],
    inputs: Sequence[Tensor],
    solve: Callable[..., Tensor],
    hessian: Sequence[Tensor],
) -> Tensor:
    """Give a minimum that was found without a graph its first two derivatives in the inputs.

    A Newton step from the minimum moves nothing, but makes one more derivative exact.

    Args:
        optimum: where ``gradient(optimum, *inputs)`` is zero
        gradient: that of the minimised function, in plain tensor operations
        inputs: the tensors that the minimum depends on
        solve: ``solve(rhs, *hessian)`` multiplies by the inverse Hessian at the minimum
        hessian: whatever ``solve`` needs, without derivatives
    """

    def definition(*inputs: Tensor) -> Tensor:
        point = optimum
        for _ in range(2):
            point = point - _SymmetricMap.apply(solve, change(gradient(point, *inputs)), *hessian)
        return point + unknown_remainder(change(point))

    def backward(grad: Tensor, *inputs: Tensor) -> Gradients:
        return pull_back(lambda *own: gradient(optimum, *own), -solve(grad, *hessian), *inputs)

    return with_shortcut(definition, lambda *_: optimum.clone(), backward, *inputs)
