"""Kriging as a scikit-learn regressor. It needs the ``sklearn`` extra."""

from typing import Any, Self

import numpy as np

from ttgp.api.fitting import fit
from ttgp.protocols import HostArray

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("ttgp.sklearn needs scikit-learn 1.6 or later: pip install 'ttgp[sklearn]'") from error

__all__ = ["KrigingRegressor"]


class KrigingRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Gaussian-process regression with a length scale for each feature, and a kernel that is chosen from the data.

    The features need no scaling, and the target no centring.

    Parameters
    ----------
    kernel : str, optional
        A family, such as ``"matern52"``. By default the families are compared.
    terms, noise_std, mean, transform_y, max_seconds, seed
        As for `ttgp.fit`, whose ``transform`` is ``transform_y`` here.

    Attributes
    ----------
    posterior_ : Posterior
        The fit. Its coordinates are ``x0``, ``x1``, ..., in the order of the columns.

    Examples
    --------
    >>> import numpy as np
    >>> from ttgp.sklearn import KrigingRegressor
    >>> X = np.random.default_rng(0).random((40, 2))
    >>> model = KrigingRegressor().fit(X, np.sin(3 * X[:, 0]) + X[:, 1])
    >>> model.predict([[0.5, 0.5]]).round(2)
    array([1.5])
    """

    def __init__(
        self,
        *,
        kernel: Any = None,
        terms: int | None = None,
        noise_std: float | None = None,
        mean: float | str = "constant",
        transform_y: Any = None,
        max_seconds: float | None = None,
        seed: int = 0,
    ) -> None:
        self.kernel, self.terms, self.noise_std, self.mean = kernel, terms, noise_std, mean
        self.transform_y, self.max_seconds, self.seed = transform_y, max_seconds, seed

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to (n, k) features and (n,) targets."""
        import xarray

        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        columns = {name: ("point", column) for name, column in _columns(X).items()}
        self.posterior_ = fit(
            xarray.DataArray(y.astype(np.float64), columns, "point"),
            coordinates=list(columns),
            kernel=self.kernel,
            terms=self.terms,
            noise_std=self.noise_std,
            mean=self.mean,
            transform=self.transform_y,
            max_seconds=self.max_seconds,
            seed=self.seed,
        )
        return self

    def predict(self, X: Any, return_std: bool = False) -> HostArray | tuple[HostArray, HostArray]:
        """Return the posterior mean at (m, k) features, and if asked its standard deviation, without the noise."""
        check_is_fitted(self)
        prediction = self.posterior_.predict_at(_columns(validate_data(self, X, dtype=np.float64, reset=False)))
        mean = np.array(prediction.mean)
        return (mean, np.array(prediction.std)) if return_std else mean


def _columns(X: HostArray) -> dict[str, HostArray]:
    return {f"x{j}": column.copy() for j, column in enumerate(X.T)}
