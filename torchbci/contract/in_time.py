"""The checks of the traits that concern time: `causal`, `keeps_time` and `continuous`."""

import torch
from torch import Tensor

from torchbci.contract.examples import USUAL_RATE, stated
from torchbci.contract.probe import Probe, require
from torchbci.core.runs import Rest, Runs
from torchbci.core.signals import info_of
from torchbci.core.values import Kind
from torchbci.core.walk import leaves


def _as_run(probe: Probe, x: Tensor) -> Runs:
    """Trials end to end as one continuous signal, all of which counts as rest too."""
    info, length = info_of(probe.x), x.shape[-1]
    sfreq = info.sfreq or stated(probe.step, "sfreq", USUAL_RATE)
    starts = tuple((0, trial * length) for trial in range(len(x)))
    rest = Rest(0, 0, len(x) * length, tuple(range(len(x))))
    run = torch.cat(x.split(1), -1)
    return Runs((run,), starts, length, sfreq, (rest,), -x.ndim, info)


def no_output_looks_ahead(probe: Probe) -> None:
    """Later samples change no earlier output, and chunks give what the whole signal gives."""
    x, times = probe.x[:1], probe.x.shape[-1]
    axis = -2 if probe.step.gives is Kind.SAMPLE_SCORES else -1
    out = probe.apply(probe.fitted, x)
    require(out.ndim > 2 and out.shape[axis] == times, "it does not give an output for each sample")
    for now in (1, times // 3, times - 1):
        changed = torch.cat([x[..., :now], 8 * probe.other_x[:1, ..., now:]], -1)
        past = probe.apply(probe.fitted, changed).narrow(axis, 0, now)
        probe.same(past, out.narrow(axis, 0, now), "later samples change earlier output", True)

    steps = [step for _, step in leaves(probe.fitted)]
    states, parts = [None] * len(steps), []
    for chunk in x[0].tensor_split([1, times // 3], -1):
        for at, step in enumerate(steps):
            with torch.no_grad():
                chunk, states[at] = step.stream(chunk.clone(), states[at])  # type: ignore[operator]
        parts.append(chunk)
    fault = "chunks give another output than the whole signal, so `stream` must carry a state"
    probe.same(torch.cat(parts, axis), out[0], fault)


def trials_stay_in_place(probe: Probe) -> None:
    """On a continuous signal, each trial's output lies where the trial is cut out."""
    x = probe.x[:5]
    require(probe.out.ndim > 2 and probe.step.gives is not Kind.COVARIANCES, "it gives no signals")
    out, shape = probe.apply(probe.fitted, _as_run(probe, x)), probe.out[:5].shape
    # A change of rate may round the length either way.
    require(
        out.shape[:-1] == shape[:-1] and abs(out.shape[-1] - shape[-1]) <= 1,
        f"trials cut from its output have the shape {tuple(out.shape)}, not {tuple(shape)}",
    )
    changed = torch.cat([x[:1], probe.other_x[1:2], x[2:]])
    moved = (probe.apply(probe.fitted, _as_run(probe, changed)) - out).abs().flatten(1).mean(1)
    require(moved[1] >= 0.1 * moved.max(), "a trial's samples end up in the place of another's")


def takes_continuous_signals(probe: Probe) -> None:
    """The step can be fitted and applied before the trials are cut."""
    out = probe.fit_transform(_as_run(probe, probe.x), probe.y)
    require(
        out.shape[:-1] == probe.out.shape[:-1] and out.isfinite().all(),
        f"on a continuous signal it gives the shape {tuple(out.shape)}, or NaN",
    )
