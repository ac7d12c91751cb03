"""``ttgp validate``."""

import json
from pathlib import Path
from typing import Any

from ttgp.api.loading import open_model
from ttgp.cli.terminal import doing, show


def run(model: Path, seed: int | None, executor: Any, *, as_json: bool) -> None:
    doing("Filling hidden cells")
    scores = open_model(model, spreads=True, executor=executor).validate(seed=seed)
    show(json.dumps(scores.to_dict(), indent=2) if as_json else str(scores))
