"""The library's own view of some data, for tests of what lies below the public interface."""

from ttgp.inference.problem import Problem
from ttgp.model.checking import check_data


def problem_of(y, axes=None, *, cell_std=None, circular=None, **options):
    return Problem(check_data(y, axes, cell_std, circular), **options)
