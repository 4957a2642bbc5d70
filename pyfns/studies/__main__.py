"""`python -m pyfns.studies NAME`."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context

from pyfns.errors import InputError
from pyfns.studies.runner import STUDIES, run
from pyfns.support import arguments
from pyfns.support.parallel import connect


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m pyfns.studies",
        description="Run the paper's experiments. Finished fits are kept, so the same command resumes.",
        epilog="studies:\n" + "\n".join(f"  {name:<15}{about}" for name, about in STUDIES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="+", metavar="NAME", help="studies from the list below, or 'all' with --quick")
    add("--quick", action="store_true", help="a few tiny fits, to see that it runs")
    add("--out", default="pyfns-studies", metavar="DIR", help="for fits and reports (default: %(default)s)")
    add("--mesh", metavar="FILE", help="an fmesher mesh (default: one is made)")
    add("--data", metavar="FILE", help="a case study's table")
    add("--columns", nargs=4, metavar=("X", "Y", "REPL", "VALUE"), help="its columns, if named otherwise")
    add("--seed", type=int, default=0, help="of all that is random (default: 0)")
    add("--data-sets", type=int, metavar="N", help="per truth (default: 25, or 8 in the further experiments)")
    add("--report-only", action="store_true", help="fit nothing, and report on what has finished")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="fit in N processes on this machine")
    where.add_argument("--scheduler", metavar="ADDRESS", help="fit on the Dask cluster at this address")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 if a fit failed or did not converge, 2 for bad input, and 130 after Ctrl-C."""
    options = vars(_parser().parse_args(argv))
    names, workers, scheduler = (options.pop(name) for name in ("names", "workers", "scheduler"))
    troubled = False
    try:
        with ExitStack() as stack, warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"Warning: {message}", file=sys.stderr)
            if names == ["all"] and options["quick"]:
                names = list(STUDIES)
            for name in names:
                arguments.choice(name, "NAME", STUDIES)
            executor = None
            if scheduler is not None:
                executor = stack.enter_context(connect(scheduler))
            elif workers is not None:
                pool = ProcessPoolExecutor(arguments.whole(workers, "--workers"), get_context("spawn"))
                executor = stack.enter_context(pool)
            for name in names:
                outcome = run(name, executor=executor, **options)
                print(f"{name}: {outcome.status} See {outcome.report}", flush=True)
                troubled |= bool(outcome.problems)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except (BrokenExecutor, ConnectionError) as error:
        print(f"Error: {error} The finished fits are kept: run the same command to resume.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. The finished fits are kept: run the same command to resume.", file=sys.stderr)
        return 130
    return int(troubled)


if __name__ == "__main__":
    sys.exit(main())
