"""Compare the Triton solver with the tensor path. Run with TRITON_INTERPRET=1; prints JSON."""

import json

import torch

from torchbci.functional import smo_kernels
from torchbci.functional.smo import solve_with_tensors
from torchbci.kernels import smo_triton


def problems(trials, gamma, cost):
    """Two sets of points with one repeated trial, two folds with uneven weights, and two widths."""
    labels = 2.0 * (torch.arange(trials) % 3 == 0).double() - 1
    points = torch.randn(2, trials, 3).double() + labels.unsqueeze(-1) / 2
    points[:, 7] = points[:, 6]
    used = torch.stack([torch.arange(trials) % 7 > 0, torch.arange(trials) < trials - 9])
    boxes = cost * labels * used * (0.5 + torch.rand(trials))
    gammas = None if gamma is None else gamma * torch.tensor([1, 0.1]).double()
    return smo_kernels.Problems(points, torch.tensor([1, 0]), gammas, boxes, torch.arange(2))


def compare(given, dtype=torch.float64, max_iter=1000):
    expected = solve_with_tensors(given, 1e-3, max_iter)
    rounded, width = given._replace(boxes=given.boxes.to(dtype)), 64
    found = smo_kernels.solve_fused(rounded, 1e-3, max_iter, width)
    return {
        "decision": float((found[2] - expected[2]).abs().max()),
        "bias": float((found[1] - expected[1]).abs().max()),
        # Equal trials may share their dual variables out in any way.
        "dual": float((found[0] - expected[0]).cumsum(-1)[:, 7:].abs().max()),
        "converged": found[3].tolist(),
    }


def main():
    torch.manual_seed(0)
    results = {
        "rbf": compare(problems(24, 1.0, 1.0)),
        "rbf in float32": compare(problems(40, 1.0, 1.0), torch.float32),
        "linear": compare(problems(24, None, 0.3)),
        "no trial on the margin": compare(problems(20, 1.0, 1e-6)),
        "stopped": compare(problems(24, 1.0, 1.0), max_iter=8),
        "self-check": smo_kernels.fused_solver_fault(
            torch.device("cpu"), solve_with_tensors, True, 32
        ),
    }
    smo_triton._REGISTER_BYTES = 0
    results["rbf off the chip"] = compare(problems(24, 1.0, 1.0))
    results["linear off the chip"] = compare(problems(24, None, 0.3))
    print(json.dumps(results))


if __name__ == "__main__":
    main()
