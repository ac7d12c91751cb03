"""The posterior variance from a few prior draws, each put through the same solve and predictor as the data.

This is conditional simulation, by Matheron's rule.

Let V be a target's variance under local kriging. Over the draws, let A be its mean squared error, and B the mean
square of the correction C α that the solve adds to local kriging. Both A and V − B estimate the variance, and A also
holds what the solve has left undone. With s = A / (A + B), their errors are in the ratio s : (1 − s), which sets their
weights. Targets of about the same V have about the same s. So each estimate is then shrunk towards that of its class,
by the share of their scatter that sampling explains: the estimator of James and Stein.
"""

import numpy as np

from ttgp.protocols import HostArray

_CLASSES = 20  # Targets are sorted by V into at most this many classes.
_CLASS_SIZE = 100  # A class has at least this many targets, if there are that many.
_SOLVED = 0.1  # If the draws' solves leave more than this share of V, then V − B no longer estimates the variance.
# Errors are correlated, so about one target in this many counts as an independent sample of its class.
_INDEPENDENT = 100


def pooled_variance(
    bound: HostArray, errors: HostArray, corrections: HostArray, draws: int, unsolved: tuple[float, float]
) -> tuple[HostArray, HostArray]:
    """Return the variance and its standard error, from V, A and B, each of shape (k,).

    ``unsolved`` holds the mean square errors left by the data's solve and by the draws' solves, as shares of V. The
    variance should include the first and not the second, so their difference is subtracted. If the second is large,
    only A is used.
    """
    is_solved = unsolved[1] <= _SOLVED
    order = np.argsort(bound)
    classes = np.array_split(order, int(np.clip(len(order) // _CLASS_SIZE, 1, _CLASSES)))
    position = np.log(bound)
    centres = np.array([position[indices].mean() for indices in classes])

    def pooled(values: HostArray) -> HostArray:
        """Return the mean of each target's class, interpolated so that a map shows no steps between classes."""
        return np.asarray(np.interp(position, centres, [values[indices].mean() for indices in classes]))

    errors, corrections = errors / bound, corrections / bound
    typical = pooled(errors)
    share = typical / (typical + pooled(corrections) + np.finfo(float).tiny)
    if is_solved:
        # A target may differ from its class, as beside a gap in a fixed pattern, so its own draws count for half.
        share = (share + errors / (errors + corrections + np.finfo(float).tiny)) / 2
        weight = (1 - share) ** 2 / ((1 - share) ** 2 + share**2)
        own = weight * errors + (1 - weight) * (1 - corrections)
        noise = 2 / draws * ((weight * share) ** 2 + ((1 - weight) * (1 - share)) ** 2)
    else:
        own, noise = errors, 2 / draws * typical**2
    centre = pooled(own).clip(typical / 2)
    between = (pooled((own - centre) ** 2) - pooled(noise)).clip(0)
    kept = between / (between + noise + np.finfo(float).tiny)
    ratio = (centre + kept * (own - centre)).clip(errors / 2)
    # What a solve leaves lies where its corrections are large.
    excess = (unsolved[1] - unsolved[0]) * (1 - ratio).clip(0) / max(float(np.mean((1 - ratio).clip(0))), 1e-3)
    ratio = (ratio - excess * is_solved).clip(ratio / 2).clip(0, 1 + unsolved[0])
    of_class = pooled(noise) / max(1.0, len(classes[0]) / _INDEPENDENT)
    return bound * ratio, bound * np.sqrt(kept * noise + (1 - kept) ** 2 * of_class + (excess / 2) ** 2)
