"""``ttgp validate``."""

import json
from typing import Any

from ttgp.api.loading import open_model
from ttgp.cli.flags import Validate
from ttgp.cli.terminal import doing, show


def run(flags: Validate, executor: Any) -> None:
    doing("Filling hidden cells")
    scores = open_model(flags.model, spreads=True, executor=executor).validate(seed=flags.seed)
    show(json.dumps(scores.to_dict(), indent=2) if flags.json else str(scores))
