"""From ``--grid``, ``--like``, ``--points``, ``--stations``, ``--covariate`` and ``--where`` to a prediction."""

from ttgp.cli.places.targets import Places, Target

__all__ = ["Places", "Target"]
