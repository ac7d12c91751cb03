"""The ``ttgp-conformance`` command."""

import argparse
import traceback
from collections import Counter
from collections.abc import Sequence

from ttgp.backend.backend import PRECISIONS
from ttgp.errors import BackendError, InputError
from ttgp_conformance.harness import EXAMPLES
from ttgp_conformance.suite import Outcome, iterate_checks

SKIPPED = 77
"""The exit status when nothing could run: not a pass, and the code that Automake and Meson read as a skip."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the suite. Return 0 if every check passed, 1 if one failed and 77 if the backend cannot run."""
    parser = _parser()
    options = parser.parse_args(arguments)
    counts: Counter[str] = Counter()
    try:
        for dtype in [options.dtype] if options.dtype else PRECISIONS:
            print(f"{options.backend} on {options.device or 'its default device'} in {dtype}")
            for outcome in iterate_checks(options.backend, options.device, dtype, options.check, options.examples):
                counts[outcome.status] += 1
                _show(outcome, options.traceback)
            if outcome.status == "skipped":
                print(f"  skipped: {outcome.error}")
    except (BackendError, InputError) as error:
        parser.error(str(error))
    print(f"{counts['passed']} passed, {counts['failed']} failed, {counts['skipped']} skipped")
    return 1 if counts["failed"] else SKIPPED if counts["skipped"] else 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ttgp-conformance",
        description="Check that a ttgp backend computes what it should.",
        epilog=f"Exit status: 0 passed, 1 failed, 2 bad usage, {SKIPPED} skipped because the backend cannot run.",
    )
    parser.add_argument("--backend", required=True, help="a name that 'ttgp backends' lists")
    parser.add_argument("--device", help="by default the backend's first")
    parser.add_argument("--dtype", choices=PRECISIONS, help="by default both")
    parser.add_argument("--check", action="append", metavar="NAME", help="run only this check; may be repeated")
    parser.add_argument("--examples", type=int, default=EXAMPLES, metavar="N", help="problems drawn for each property")
    parser.add_argument("--traceback", action="store_true", help="show where each failure arose")
    return parser


def _show(outcome: Outcome, with_traceback: bool) -> None:
    if outcome.status == "skipped":
        return
    print(f"  {outcome.check:<48} {outcome.status} {outcome.seconds:6.1f} s", flush=True)
    if outcome.error is not None:
        describe = traceback.format_exception if with_traceback else traceback.format_exception_only
        for line in "".join(describe(outcome.error)).splitlines():
            print(f"      {line}")
