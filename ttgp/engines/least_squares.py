"""The mean's coefficients, by generalised least squares.

With y the data, K their covariance and X the regressors, ``β = (X' K⁻¹ X)⁻¹ X' K⁻¹ y``, whose covariance is
``(X' K⁻¹ X)⁻¹``.
"""

import numpy as np

from ttgp.errors import Message, Option
from ttgp.protocols import HostArray

UNDETERMINED = Message(
    "The observed cells do not determine the mean: on them, a slope or a covariate is constant or a combination of "
    "the others. Drop that covariate, or use ",
    Option("mean", "constant"),
    ".",
)


def least_squares(forms: HostArray) -> tuple[float, HostArray, HostArray]:
    """Return the residual's quadratic form, the coefficients (q,) and their covariance (q, q).

    ``forms`` is ``Z' K⁻¹ Z``, where Z is the data and then the q regressors. The form cancels by as much as the
    regressors explain, so take a rough fit off the data first.
    """
    forms = (forms + forms.T) / 2
    covariance = np.linalg.inv(forms[1:, 1:]).astype(np.float64)
    coefficients = covariance @ forms[1:, 0]
    return max(0.0, float(forms[0, 0] - coefficients @ forms[1:, 0])), coefficients, covariance
