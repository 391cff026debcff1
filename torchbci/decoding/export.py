"""A decoder as a `torch.export` program or an ONNX model, which run without torchbci."""

import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from copy import deepcopy
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchbci.core.pipeline import apply_step
from torchbci.core.walk import leaves
from torchbci.errors import InputError, check_choice
from torchbci.stopping import raise_if_fatal
from torchbci.storage import write_atomically

_TOLERANCE = 1e-3


class _TrialScores(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, signals: Tensor) -> Tensor:
        scores = self.model(signals)
        return scores.mean(1) if scores.ndim == 3 else scores


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporters narrate, and print whole graphs when they fail."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            yield
    finally:
        logging.disable(before)


def _any_number_of_trials() -> Any:
    return ({0: torch.export.Dim.AUTO},)


def _as_program(
    module: nn.Module, x: Tensor, facts: Mapping[str, Any]
) -> tuple[bytes, Callable[[Tensor], Tensor]]:
    program = torch.export.export(
        module, (x,), dynamic_shapes=_any_number_of_trials(), strict=False
    )
    torch.export.save(program, file := io.BytesIO(), extra_files={"torchbci": json.dumps(facts)})
    return file.getvalue(), program.module()


def _as_onnx(
    module: nn.Module, x: Tensor, facts: Mapping[str, Any]
) -> tuple[bytes, Callable[[Tensor], Tensor]]:
    import onnxruntime

    names: Any = {"input_names": ["signals"], "output_names": ["scores"]}
    converted: Any = torch.onnx.export(
        module, (x,), dynamo=True, dynamic_shapes=_any_number_of_trials(), **names
    )
    converted.model.metadata_props["torchbci"] = json.dumps(facts)
    content = converted.model_proto.SerializeToString()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    return content, lambda new: torch.from_numpy(session.run(None, {"signals": new.numpy()})[0])


_WRITERS = {".pt2": _as_program, ".onnx": _as_onnx}


def _verified(module: nn.Module, x: Tensor, suffix: str, facts: Mapping[str, Any]) -> bytes:
    """Record on some trials, and compare on another number of others."""
    with _quietly():
        content, run = _WRITERS[suffix](module, x[:2].clone(), facts)
        with torch.no_grad():
            expected, got = module(x[2:].clone()), run(x[2:].clone())
    if not (got - expected).abs().max() <= _TOLERANCE * expected.abs().max().clamp_min(1):
        raise InputError("the exported form gives other numbers")
    return content


def _failing_step(model: nn.Module, x: Tensor, suffix: str) -> str:
    for name, step in leaves(model):
        try:
            _verified(step, x, suffix, {})
        except Exception as error:
            raise_if_fatal(error)
            return f"the step {name!r} ({type(step).__name__})"
        with torch.no_grad():
            x = apply_step(step, x)
    return "the model"


def export_model(
    model: nn.Module, shape: tuple[int, int], path: Path, facts: Mapping[str, Any]
) -> None:
    """Write a model of trials of this shape, with ``facts`` about them as JSON inside the file."""
    check_choice("suffix of an exported decoder", path.suffix, _WRITERS)
    if path.suffix == ".onnx" and not all(map(find_spec, ("onnx", "onnxruntime", "onnxscript"))):
        raise InputError("ONNX needs the extra of that name: pip install '.[onnx]'.")
    model = deepcopy(model).cpu().eval().requires_grad_(False)
    x = 10 * torch.randn(5, *shape, generator=torch.Generator().manual_seed(0), device="cpu")
    try:
        content = _verified(_TrialScores(model), x, path.suffix, facts)
    except Exception as error:
        raise_if_fatal(error)
        step, is_onnx = _failing_step(model, x, path.suffix), path.suffix == ".onnx"
        cause = "has no form in ONNX. Export to a .pt2 file" if is_onnx else "cannot be recorded"
        raise InputError(f"Cannot export: {step} {cause}.") from error
    write_atomically(path, content)
