"""A textbook Gaussian process on a list of points, with scikit-learn's kernels. It shares no code with ttgp."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation
from sklearn.gaussian_process import kernels as reference
from sklearn.metrics.pairwise import haversine_distances

from ttgp import kernels


def axis_matrix(kernel, x, z):
    """Return what one of ttgp's axis kernels should give between points of shapes (n, k) and (m, k)."""
    match kernel:
        case kernels.Product():
            return np.prod([axis_matrix(factor, x, z) for factor in kernel.kernels], axis=0)
        case kernels.Anisotropic():
            turn = Rotation.from_euler("z", -kernel.angle, degrees=True).as_matrix()[:2, :2]
            return axis_matrix(kernel.kernel, *(points @ turn.T / [1, kernel.ratio] for points in (x, z)))
        case kernels.OnSphere():
            chords = 2 * 6371 * np.sin(haversine_distances(np.radians(x), np.radians(z)) / 2)
            return axis_matrix(kernel.kernel, chords.reshape(-1, 1), np.zeros((1, 1))).reshape(chords.shape)
        case kernels.SquaredExponential():
            return reference.RBF(kernel.lengthscale)(x, z)
        case kernels.Matern12() | kernels.Matern32() | kernels.Matern52():
            return reference.Matern(kernel.lengthscale, nu=int(type(kernel).__name__[-2]) / 2)(x, z)
        case kernels.RationalQuadratic():
            return reference.RationalQuadratic(kernel.lengthscale, kernel.alpha)(x, z)
        case kernels.Periodic():
            return reference.ExpSineSquared(kernel.lengthscale, kernel.period)(x, z)
        case kernels.Linear():
            return reference.DotProduct(kernel.offset or 0.0)(x - kernel.origin, z - kernel.origin)
        case kernels.Cosine():
            return np.cos(2 * np.pi * (x - z.T) / kernel.period)
        case kernels.Constant():
            return np.ones((len(x), len(z)))
        case kernels.White():
            return 1.0 * (x == z.T)
        case kernels.Coregion():
            outputs = np.diag(kernel.scales) @ kernel.correlation @ np.diag(kernel.scales)
            return outputs[x.astype(int), z.astype(int).T]
    raise NotImplementedError(kernel)


def cells(axes):
    """Return every cell of a grid in row-major order, as one (N, k) array of coordinates per axis.

    Named axes give a dict. There, an entry ``(dims, values)`` is a further coordinate, as for xarray.
    """
    if isinstance(axes, dict):
        plain = {name: values for name, values in axes.items() if not isinstance(values, tuple)}
        index = dict(zip(plain, cells([np.arange(len(values)) for values in plain.values()]), strict=True))
        places = {name: values for name, values in axes.items() if name not in plain}
        found = {name: values[tuple(index[d].astype(int) for d in dims)] for name, (dims, values) in places.items()}
        return dict(zip(plain, cells(list(plain.values())), strict=True)) | found
    axes = [np.asarray(axis, dtype=float).reshape(len(axis), -1) for axis in axes]
    return [np.array(column) for column in zip(*itertools.product(*axes), strict=True)]


def some(points, index):
    """Return some of the points that `cells` gave."""
    if isinstance(points, dict):
        return {name: column[index] for name, column in points.items()}
    return [column[index] for column in points]


def term_matrix(term, rows, columns):
    if isinstance(rows, dict):
        keys = [[key] if isinstance(key, str) else key for key in term.names]
        rows, columns = ([np.hstack([side[name] for name in key]) for key in keys] for side in (rows, columns))
    factors = [axis_matrix(kernel, x, z) for kernel, x, z in zip(term.kernels, rows, columns, strict=True)]
    return term.amplitude**2 * np.prod(factors, axis=0)


def kernel_matrix(kernel, rows, columns):
    return sum(term_matrix(term, rows, columns) for term in kernel.terms)


def draw(gp, axes, seed=0):
    """Return noisy data from a process with zero mean."""
    grid, rng = cells(axes), np.random.default_rng(seed)
    matrix = kernel_matrix(gp.kernel, grid, grid)
    matrix += gp.noise_std**2 * np.eye(len(matrix))
    plain = [axis for axis in axes.values() if not isinstance(axis, tuple)] if isinstance(axes, dict) else axes
    return (np.linalg.cholesky(matrix) @ rng.standard_normal(len(matrix))).reshape([len(axis) for axis in plain])


class DenseProcess:
    """Rasmussen and Williams's equations 2.30 and 2.42, on the observed cells.

    ``regressors`` maps points to the columns of the mean; by default it follows ``gp.mean``.
    """

    def __init__(self, gp, y, axes, cell_std=None, regressors=None):
        self.gp, self._arguments = gp, (y, axes, cell_std, regressors)
        self.regressors = regressors or self._default_regressors
        self.offset = 0.0 if isinstance(gp.mean, str) else gp.mean
        self.observed = ~np.isnan(np.ravel(y))
        self.points = some(cells(axes), self.observed)
        self.y = np.ravel(y)[self.observed] - self.offset
        noise = gp.noise_std**2 + (0 if cell_std is None else np.ravel(cell_std)[self.observed] ** 2)
        self.matrix = kernel_matrix(gp.kernel, self.points, self.points) + noise * np.eye(len(self.y))
        self.design = self.regressors(self.points)
        self.solved_design = np.linalg.solve(self.matrix, self.design)
        self.coefficient_covariance = np.linalg.inv(self.design.T @ self.solved_design)
        self.coefficients = self.coefficient_covariance @ self.solved_design.T @ self.y
        residual = self.y - self.design @ self.coefficients
        self.alpha = np.linalg.solve(self.matrix, residual)
        self.logdet, self.quadratic = np.linalg.slogdet(self.matrix)[1], residual @ self.alpha
        self.nll = (len(self.y) * np.log(2 * np.pi) + self.logdet + self.quadratic) / 2

    def _default_regressors(self, points):
        points = list(points.values()) if isinstance(points, dict) else points
        ones = np.ones((len(points[0]), 1))
        return {"constant": ones, "linear": np.hstack([ones, *points])}.get(self.gp.mean, ones[:, :0])

    def moved(self, name, step):
        """Return the same with one parameter's logarithm moved."""
        return DenseProcess(self.gp.with_parameters({name: self.gp.parameters[name] * np.exp(step)}), *self._arguments)

    def gradient(self, step=1e-5):
        """Return central differences of the negative log-likelihood in the logarithms of the parameters."""
        return {
            name: (self.moved(name, step).nll - self.moved(name, -step).nll) / (2 * step) for name in self.gp.parameters
        }

    def components(self, points):
        return [term_matrix(term, points, self.points) @ self.alpha for term in self.gp.kernel.terms]

    def mean(self, points):
        return sum(self.components(points)) + self.regressors(points) @ self.coefficients + self.offset

    def covariance(self, points):
        cross = kernel_matrix(self.gp.kernel, points, self.points)
        unexplained = self.regressors(points) - cross @ self.solved_design
        known = kernel_matrix(self.gp.kernel, points, points) - cross @ np.linalg.solve(self.matrix, cross.T)
        return known + unexplained @ self.coefficient_covariance @ unexplained.T

    def std(self, points):
        return np.sqrt(np.diag(self.covariance(points)))
