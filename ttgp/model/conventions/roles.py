"""The CF attributes of what is written about a variable: its mean, its standard deviation, a flag, and so on."""

from typing import Any

import numpy as np

from ttgp.model.names import Attrs

_MEANINGS = {
    "mean": "posterior mean",
    "std": "posterior standard deviation",
    "lower": "lower end of the {} interval",
    "upper": "upper end of the {} interval",
    "components": "posterior mean of each term",
    "trend": "mean function",
    "samples": "posterior samples",
    "filled": "whether a cell was filled",
    "outlier": "whether a cell was left out as a spike",
}


def attributes_of(original: Attrs, name: str, role: str, level: float | None = None) -> dict[Any, Any]:
    """Return the attributes of a result. The mean and the samples are the quantity itself; others share its units."""
    kept = dict(original) if role in ("mean", "samples") else {key: original[key] for key in {"units"} & set(original)}
    if role in ("filled", "outlier"):
        kept = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": f"not_{role} {role}"}
    if role == "std" and "standard_name" in original and " " not in str(original["standard_name"]):
        kept["standard_name"] = f"{original['standard_name']} standard_error"
    subject, meaning = original.get("long_name", name), _MEANINGS[role].format(f"{100 * (level or 0):g}%")
    return kept | {"long_name": f"{subject}, {meaning}" if subject else meaning}
