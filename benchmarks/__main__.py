"""Print the tables of docs/performance.md, or some of their rows."""

import argparse
import sys
import time

from benchmarks import (
    adaptive,
    careful_rows,
    counts,
    feature_grid,
    kernels,
    label_permutations,
    live,
    networks,
    single_steps,
    sweeps,
    updates,
    whole_process,
    window_search,
)
from benchmarks.harness import CORES
from torchbci.engine.devices import choose_device
from torchbci.errors import InputError, check_choice

BENCHMARKS = {
    function.__name__: function
    for function in (
        window_search.paper_search,
        window_search.lda_searches,
        feature_grid.feature_grid,
        single_steps.tangent_space,
        single_steps.single_fit,
        single_steps.filter_bank,
        adaptive.nlms,
        adaptive.streaming,
        live.live_decisions,
        live.live_learning,
        updates.updates,
        label_permutations.permutations,
        networks.networks,
        whole_process.whole_process,
        sweeps.multirun,
        sweeps.large_sweep,
        whole_process.cold_cache,
        careful_rows.careful_searches,
        careful_rows.careful_permutations,
        careful_rows.careful_nlms,
        kernels.kernel_gains,
        counts.operation_counts,
        counts.adaptive_counts,
    )
}


def main():
    listing = "\n".join(f"  {name:<22}{run.__doc__}" for name, run in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="of the benchmarks below; all by default")
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or mps")
    parser.add_argument(
        "--sample", type=int, default=82, help="windows that an SVM peer is timed on"
    )
    options = parser.parse_args()
    try:
        device = choose_device(options.device)
        for name in options.names:
            check_choice("benchmark", name, BENCHMARKS)
    except InputError as error:
        parser.error(str(error))
    print(f"torchbci on {device}; the peers on {CORES} cores")
    header, start = None, time.perf_counter()
    for name in options.names or BENCHMARKS:
        for row in BENCHMARKS[name](device, options.sample):
            if row.header != header:
                header = row.header
                print(f"\n{header}")
            print(row, flush=True)
    print(f"\nThis took {(time.perf_counter() - start) / 60:.1f} minutes.", file=sys.stderr)


if __name__ == "__main__":
    main()
