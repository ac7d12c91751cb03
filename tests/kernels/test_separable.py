import json

import numpy as np
import pytest

from support.problems import problem_of
from ttgp import GaussianProcess
from ttgp.errors import InputError
from ttgp.kernels import Matern32, Periodic, Separable, SquaredExponential
from ttgp.kernels.description import describe, restore

LISTED = Separable([Matern32(5.0), SquaredExponential(0.3)], amplitude=2.0)
NAMED = Separable({"x.y": Matern32(1.0), "time": Matern32(9.0) * Periodic(0.5, 365.0)}, amplitude=0.2)


def bound_to(*names):
    return problem_of(np.zeros((2, 2)), dict.fromkeys(names, (0, 1))).bind(GaussianProcess(NAMED, 0.1))


def test_parameters_are_named_by_term_and_axis():
    assert (LISTED + NAMED).parameters == {
        "term0.amplitude": 2.0,
        "term0.axis0.lengthscale": 5.0,
        "term0.axis1.lengthscale": 0.3,
        "term1.amplitude": 0.2,
        "term1.x.y.lengthscale": 1.0,
        "term1.time.factor0.lengthscale": 9.0,
        "term1.time.factor1.lengthscale": 0.5,
        "term1.time.factor1.period": 365.0,
    }


def test_each_parameter_can_be_replaced_alone():
    kernel = sum([LISTED, NAMED] * 6)
    for name in kernel.parameters:
        assert kernel.with_parameters({name: 77}).parameters == kernel.parameters | {name: 77}


def test_named_kernels_follow_the_order_of_the_data():
    bound = bound_to("time", "x.y")
    assert [member.kernel for member in bound.members[0]] == [NAMED.kernels[1], NAMED.kernels[0]]
    assert [(p.kind, p.axis) for p in bound.parameters] == [
        ("amplitude", None),
        ("length", 1),
        ("length", 0),
        ("shape", 0),
        ("period", 0),
        ("noise", None),
    ]
    covariance = bound.covariance(gradient=True)
    assert [direction.name for direction in covariance.directions] == [*NAMED.parameters, "noise_std"]


@pytest.mark.parametrize("kernel", [LISTED, NAMED, LISTED + NAMED])
def test_descriptions_survive_json(kernel):
    assert restore(json.loads(json.dumps(describe(kernel)))) == kernel


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Separable([]), "one axis kernel per axis"),
        (lambda: Separable(Matern32()), "list or dict"),
        (lambda: Separable([Matern32]), "must hold axis kernels"),
        (lambda: Separable([Matern32()], amplitude=0), "amplitude must be a positive"),
        (lambda: LISTED + Separable([Matern32()]), "one kernel per axis"),
        (lambda: LISTED.with_parameters({"term0.axis0.lengthscale": -1}), "term0.axis0.lengthscale must be"),
        (lambda: bound_to("time", "z"), "the data's axes are time, z"),
    ],
)
def test_bad_terms_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
