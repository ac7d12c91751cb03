"""Which of a file's variables is the one to fit."""

import re
from collections.abc import Collection, Sequence

from ttgp.errors import InputError
from ttgp.model.names import listing

OTHER_VARIABLE = "--cell-std, --where and --covariate must name another variable than the one that is fitted."

_ANCILLARY = re.compile(
    r"(?:(.+?)_)?(?:std|lower|upper|filled|left_empty|outlier|below|above|trend|(?:components|samples)(?:_\d+)?)_*"
)


def is_ancillary(name: str, names: Collection[str]) -> bool:
    """Tell whether a name is that of another's std, flag or the like, as ttgp's own outputs name them."""
    found = _ANCILLARY.fullmatch(name)
    return found is not None and any(x in names for x in ([found[1], f"{found[1]}_mean"] if found[1] else ["mean"]))


def only_variable(candidates: Sequence[str], remedy: str = "") -> str:
    """Return the one candidate, or raise InputError with the choices."""
    names = set(candidates)
    candidates = [name for name in candidates if not is_ancillary(name, names)]
    if not candidates:
        raise InputError("It holds no numeric variable to fit.")
    if len(candidates) > 1:
        raise InputError(f"It holds several variables: {listing(candidates, 30)}. Choose with --variable NAME.{remedy}")
    return candidates[0]
