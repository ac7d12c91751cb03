"""From ``--grid``, ``--like``, ``--points``, ``--stations``, ``--covariate`` and ``--where`` to a prediction."""
