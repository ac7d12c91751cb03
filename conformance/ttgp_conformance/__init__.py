"""The checks that any ttgp backend must pass. Run them with ``ttgp-conformance --backend NAME``."""

from ttgp_conformance.suite import CHECKS, Outcome, run_checks

__all__ = ["CHECKS", "Outcome", "run_checks"]
