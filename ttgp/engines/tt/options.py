"""The options of the tensor-train engine, as its solver reads them."""

from dataclasses import dataclass
from typing import Literal, get_args

from ttgp.checks import check_choice, check_count, check_fraction
from ttgp.errors import InputError
from ttgp.krylov.frechet.forms import Method
from ttgp.krylov.options import Krylov

ProbeKind = Literal["auto", "cells", "rank-one", "train", "full"]


@dataclass(frozen=True, kw_only=True)
class TTOptions:
    """The checked fields of `TTEngine`, which describes them."""

    probes: int | None = None
    probe_kind: ProbeKind = "auto"
    probe_rank: int | None = None
    krylov: Krylov = "polynomial"
    gradient: Method = "one-run"
    whitening: bool = True
    krylov_tol: float | None = None
    amen_tol: float | None = None
    rounding_tol: float | None = None
    quadratic_tol: float = 1e-3
    max_rank: int | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        for name, choices in (("probe_kind", ProbeKind), ("krylov", Krylov), ("gradient", Method)):
            check_choice(getattr(self, name), name, get_args(choices))
        for name in ("probes", "probe_rank", "max_rank", "max_steps"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)
        for name in ("krylov_tol", "amen_tol", "rounding_tol"):
            if getattr(self, name) is not None:
                check_fraction(getattr(self, name), name)
        check_fraction(self.quadratic_tol, "quadratic_tol")
        if not isinstance(self.whitening, bool):
            raise InputError(f"whitening must be True or False, not {self.whitening!r}.")
        if self.probe_rank is not None and self.probe_kind != "train":
            raise InputError(f"probe_rank belongs to probe_kind='train', not to {self.probe_kind!r}.")
        krylov_options = (self.krylov, self.gradient, self.krylov_tol, self.max_steps)
        if self.probe_kind == "cells" and krylov_options != ("polynomial", "one-run", None, None):
            raise InputError(
                "krylov, gradient, krylov_tol and max_steps belong to probes of signs; "
                "probe_kind='cells' needs no Krylov run. Leave them out, or choose another probe_kind."
            )

    @property
    def minimises_its_estimate(self) -> bool:
        """Whether training descends from the very start on the cost at fixed probes, as the published method does.

        Without whitening the probes' error exceeds most gains, so a fit that heeded it would stop at once.
        """
        return self.probes is not None and not self.whitening and self.probe_kind in ("rank-one", "train", "full")
