"""How far a fitted model can be trusted: the standard errors of its hyperparameters and trend, and its terms' shares.

    stderr(θᵢ) = θᵢ √(F⁻¹)ᵢᵢ,

where F is the information about the logarithms of the free hyperparameters θ, plus that of any priors. This is
the usual large-sample error of maximum likelihood (Mardia and Marshall, 1984), with the delta method.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from ttgp.inference.conditioned import Conditioned
from ttgp.kernels.factors import Factor
from ttgp.protocols import HostArray

# A factor is averaged over at most this many sites, which gives a share to a few parts in a thousand.
_AVERAGED_SITES = 1500
# A direction is undetermined if its eigenvalue of the information, scaled to a unit diagonal, is below this.
_FLAT = 1e-10


def standard_errors(source: Conditioned, held: Collection[str], priors: Mapping[str, float]) -> dict[str, float]:
    """Return the standard errors of the free hyperparameters, by the delta method from those of their logarithms."""
    values = source.gp.parameters
    free = [name for name in values if name not in held]
    if not free:
        return {}
    index = [list(values).index(name) for name in free]
    information = source.information[np.ix_(index, index)] + np.diag([priors.get(name, 0.0) for name in free])
    return {name: values[name] * error for name, error in zip(free, _inverse_roots(information).tolist(), strict=True)}


def _inverse_roots(information: HostArray) -> HostArray:
    """Return the roots of the inverse's diagonal: infinite for a parameter that has a part in a flat direction."""
    scales = np.sqrt(np.maximum(np.diag(information), np.finfo(np.float64).tiny))
    values, vectors = np.linalg.eigh(information / scales / scales[:, None])
    flat = values < _FLAT
    errors = np.sqrt(vectors[:, ~flat] ** 2 @ (1 / values[~flat])) / scales
    return np.where(np.sum(vectors[:, flat] ** 2, axis=1) > math.sqrt(_FLAT), np.inf, errors)


def variance_shares(source: Conditioned) -> dict[str, float]:
    """Return each term's and the noise's share of the expected variance about the grid's average.

    A term that hardly varies across the grid has a small share, whatever its amplitude.
    """
    data = source.problem.data
    variances = {}
    covariance = source.kernel.covariance(gradient=False)
    for r, (term, mean_square) in enumerate(zip(covariance.terms, covariance.mean_variances, strict=True)):
        variances[f"term{r}"] = max(mean_square - math.prod(map(_mean_entry, term)), 0.0)
    variances["noise"] = source.gp.noise_std**2
    if data.cell_variance is not None:
        observed = source.problem.observations(source.gp).cell_variance
        variances["noise"] += float(data.backend.xp.sum(observed)) / data.count
    return {name: variance / sum(variances.values()) for name, variance in variances.items()}


def _mean_entry(factor: Factor) -> float:
    """Return the average of a factor's entries; of a map's or a long axis's, that over a fair sample of its sites."""
    count = factor.shape[0]
    sites = (
        np.arange(count) if count <= _AVERAGED_SITES else np.random.default_rng(0).permutation(count)[:_AVERAGED_SITES]
    )
    return float(factor.entries(sites[:, None], sites).mean())


def trend_estimates(source: Conditioned) -> dict[str, float]:
    """Return the mean's coefficients by name, in the user's units."""
    names, matrix = _trend_in_user_units(source)
    return dict(zip(names, (matrix @ source.coefficients).tolist(), strict=True))


def trend_errors(source: Conditioned) -> dict[str, float]:
    """Return the standard errors of `trend_estimates`."""
    names, matrix = _trend_in_user_units(source)
    return dict(zip(names, np.linalg.norm(matrix @ source.coefficient_root, axis=1).tolist(), strict=True))


def _trend_in_user_units(source: Conditioned) -> tuple[list[str], HostArray]:
    names, matrix = source.trend.in_user_units()
    if (scales := source.gp.output_scales) is not None:
        matrix = matrix * np.repeat(scales, len(names) // len(scales))
    return names, matrix
