"""The names of other libraries that are private or undocumented, each with a fallback.

If one is gone, torchbci is slower or says what it cannot do. Nothing here imports a library before
it is asked for. What a subclass of `torch.nn.Module` inherits, such as ``_buffers``, is not listed.
"""

import ctypes
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pkgutil import resolve_name
from typing import Any, NamedTuple

from torchbci.errors import InputError

OPENMP_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _find(name: str) -> Any:
    """The object named as ``module:attribute``, or None."""
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        return None


# torch


class TorchInternals(NamedTuple):
    """What torch has no public function for."""

    is_making_fx: Callable[[], bool]
    is_faking: Callable[[], bool]
    is_transforming: Callable[[], bool]
    lacks_values: Callable[[Any], bool]
    assert_in_graph: Callable[[Any, str], None]
    no_forward_mode: Callable[[], AbstractContextManager[Any]]


def torch_internals() -> TorchInternals:
    """Each as torch's private function, or else as a slower test of how torch behaves."""
    set_forward_mode = _find("torch.autograd.forward_ad:_set_fwd_grad_enabled")
    return TorchInternals(
        _mode_test("PROXY") or _has_proxy_mode,
        _mode_test("FAKE") or _makes_fake_tensors,
        _find("torch._C:_are_functorch_transforms_active") or _transform_probe(),
        _type_test() or _lacks_storage,
        _find("torch:_assert_async") or _refuse_to_record,
        partial(set_forward_mode, False) if set_forward_mode else _refuse_forward_mode,
    )


def _mode_test(kind: str) -> Callable[[], bool] | None:
    mode = _find("torch._C:_get_dispatch_mode")
    key = _find(f"torch._C:_TorchDispatchModeKey.{kind}")
    return None if mode is None or key is None else lambda: mode(key) is not None


def _type_test() -> Callable[[Any], bool] | None:
    fake = _find("torch._subclasses:FakeTensor")
    is_batched = _find("torch._C:_functorch.is_legacy_batchedtensor")
    if fake is None or is_batched is None:
        return None
    return lambda x: x.is_meta or isinstance(x, fake) or is_batched(x)


def _has_proxy_mode() -> bool:
    # This module is slow to import, and without it nobody can have called make_fx.
    tracing = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return tracing is not None and tracing.get_proxy_mode() is not None


def _makes_fake_tensors() -> bool:
    import torch

    return type(torch.empty(0, device="cpu")) is not torch.Tensor


def _transform_probe() -> Callable[[], bool]:
    """Under `torch.func`, a Function without ``setup_context`` is documented to raise."""
    import torch

    class Probe(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any) -> None:
            return None

    def is_transforming() -> bool:
        try:
            Probe.apply()
        except RuntimeError:
            return True
        return False

    return is_transforming


def _lacks_storage(x: Any) -> bool:
    try:
        return x.untyped_storage().device.type == "meta"
    except RuntimeError:
        return True


def _refuse_to_record(condition: Any, message: str) -> None:
    raise InputError(
        "This step checks its input, and this version of torch cannot keep that check in a "
        "compiled or exported graph. Run the step as it is, or install an earlier torch."
    )


def _refuse_forward_mode() -> AbstractContextManager[None]:
    import torch

    try:
        torch.autograd.forward_ad.make_dual(*torch.zeros(2, 1, device="cpu"))
    except RuntimeError:
        return nullcontext()
    raise InputError(
        "With this version of torch, a fit cannot run under forward-mode differentiation. "
        "Use reverse mode, or install an earlier torch."
    )


def admit_to_compiled_graphs(subclass: type) -> None:
    """In torch 2.13 and 2.14, a compiled graph refuses tensor subclasses that it does not list."""
    wrappers: Any = sys.modules.get("torch._functorch._aot_autograd.runtime_wrappers")
    if subclass not in (handled := getattr(wrappers, "HANDLED_TYPES", (subclass,))):
        wrappers.HANDLED_TYPES = (*handled, subclass)


def openmp_region() -> Any:
    """The function that opens a parallel region in torch's OpenMP runtime, or None."""
    if sys.platform != "linux" or (library := _find("torch._C:__file__")) is None:
        return None
    try:
        region = ctypes.CDLL(library).GOMP_parallel
    except (OSError, AttributeError):
        return None
    region.argtypes = [OPENMP_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    region.restype = None
    return region


# Numba. Whatever raises here makes the tensor path take over from the kernels.


def code_generation() -> tuple[Any, Any]:
    """The builder of LLVM instructions, and Numba's helpers for it."""
    return resolve_name("llvmlite.ir"), resolve_name("numba.core.cgutils")


def known_options(**options: bool) -> dict[str, bool]:
    """Those of these compiler options that Numba knows. They only save time."""
    known = _find("numba.core.cpu:CPUTargetOptions")
    return {name: value for name, value in options.items() if hasattr(known, name)}


def optimised_by(optimise: Callable[[Any, Any], None]) -> dict[str, Any]:
    """The compiler option that puts ``optimise(module, machine)`` in place of Numba's LLVM passes.

    Without the option, or without the methods that it overrides, compiling takes longer.
    """
    if (base := _find("numba.core.compiler:Compiler")) is None:
        return {}

    def define_pipelines(self: Any) -> Any:
        with suppress(AttributeError):
            codegen = self.state.targetctx.codegen()
            library = codegen.create_library(self.state.func_id.func_qualname)
            library.enable_object_caching()
            machine, layout = codegen._tm, codegen._data_layout
            library._optimize_functions = lambda module: setattr(module, "data_layout", layout)
            library._optimize_final_module = partial(optimise, library._final_module, machine)
            self.state.library = library
        return base.define_pipelines(self)

    return {"pipeline_class": type("Compiler", (base,), {"define_pipelines": define_pipelines})}


def on_compiling(callback: Callable[[], None]) -> AbstractContextManager[Any]:
    """Within this block, Numba calls back before it compiles, but not when it loads its cache."""
    listener, install = (_find(f"numba.core.event:{n}") for n in ("Listener", "install_listener"))
    if listener is None or install is None:
        return nullcontext()
    methods = {"on_start": lambda *_: callback(), "on_end": lambda *_: None}
    return install("numba:compile", type("Listener", (listener,), methods)())


def cache_path(dispatcher: Any) -> str | None:
    """The folder in which Numba stores a function."""
    return getattr(getattr(dispatcher, "stats", None), "cache_path", None)


def wrap_compilation(dispatcher: Any, wrapper: Callable[[Callable[..., Any], Any], Any]) -> None:
    """When a function meets new types, have Numba call ``wrapper(compile, signature)``."""
    dispatcher.compile = partial(wrapper, dispatcher.compile)


def compile_in_memory(dispatcher: Any, uncached_twin: Any, signature: Any) -> Any:
    """As a cached function's own ``compile``, without touching the disk."""
    if signature not in dispatcher.overloads:
        uncached_twin.compile(signature)
        dispatcher.add_overload(uncached_twin.overloads[signature])
    return dispatcher.overloads[signature].entry_point


# MNE


def _header(raw: Any) -> dict[str, Any]:
    headers = getattr(raw, "_raw_extras", None) or [None]
    return headers[0] if isinstance(headers[0], dict) else {}


def has_header(raw: Any) -> bool:
    """Whether MNE has kept the units of an EDF, BDF or GDF file where they can be found."""
    return "units" in _header(raw)


def unit_factors(raw: Any) -> Any:
    """What MNE multiplied each channel of an EDF, BDF or GDF file by; None if it does not tell."""
    factors = _header(raw).get("units", ())
    return factors if len(factors) == len(raw.ch_names) else None


def samples_per_record(raw: Any) -> list[int] | None:
    """Of each channel of an EDF or BDF file, before MNE resampled it; None if it does not tell."""
    header = _header(raw)
    return header["n_samps"][header["sel"]].tolist() if {"n_samps", "sel"} <= {*header} else None


def event_rate(epochs: Any) -> float:
    """The rate at which the events of MNE's Epochs count samples, which decimating leaves alone."""
    return getattr(epochs, "_raw_sfreq", epochs.info["sfreq"])
