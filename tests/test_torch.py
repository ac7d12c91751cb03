import numpy as np
import pytest

import ttgp
from ttgp.kernels import Matern32, Separable, SquaredExponential
from ttgp.torch import log_parameters, nll, with_log_parameters
from ttgp_backends.torch import ttgp_full_precision

torch = pytest.importorskip("torch")

AXES = [np.array([0.9, 0.1, 0.5, 0.3]), np.array([0.0, 0.4, 1.0])]
KERNEL = Separable([Matern32(0.6), SquaredExponential(0.5)]) + Separable([Matern32(0.2), Matern32(0.9)], amplitude=0.4)
GP = ttgp.GaussianProcess(KERNEL, noise_std=0.3)


def data(shape=(4, 3)):
    return torch.tensor(np.random.default_rng(0).standard_normal(shape), requires_grad=True)


@pytest.mark.parametrize(("mean", "gaps"), [(0.5, False), ("linear", False), ("constant", True)])
def test_gradcheck_on_the_exact_engine(mean, gaps):
    gp, missing = ttgp.GaussianProcess(KERNEL, noise_std=0.3, mean=mean), torch.zeros((4, 3), dtype=torch.bool)
    missing[1, :] = missing[3, 0] = gaps

    def scaled(parameters, y):
        return 3 * nll(gp, parameters, y.masked_fill(missing, np.nan), AXES, engine="cholesky", cell_std=0.1)

    assert torch.autograd.gradcheck(scaled, (log_parameters(gp), data()))


@pytest.mark.parametrize("engine", ["kronecker", "tt"])
def test_every_engine_gives_its_own_value_and_the_exact_gradient_in_the_data(cpu_backend, engine):
    parameters, y = log_parameters(GP), data()
    loss, value = nll(GP, parameters, y, AXES, engine=engine), GP.evaluate(y, AXES, engine=engine)
    in_parameters, in_data = torch.autograd.grad(loss, (parameters, y))
    assert loss.item() == pytest.approx(value.nll)
    assert in_parameters.tolist() == pytest.approx(list(value.gradient.values()))
    (exact,) = torch.autograd.grad(nll(GP, parameters, y, AXES, engine="cholesky"), y)
    torch.testing.assert_close(in_data, exact, rtol=0, atol=1e-4)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_autocast_changes_nothing(dtype):
    axes = [np.linspace(0, 1, 72), np.linspace(0, 1, 70)]  # enough cells for iterations in float32

    def outcome():
        inputs = log_parameters(GP), data((72, 70))
        with ttgp.config(dtype=dtype):
            loss = nll(GP, *inputs, axes)
        return loss, *torch.autograd.grad(loss, inputs)

    with torch.autocast("cpu"):
        found = outcome()
    torch.testing.assert_close(found, outcome(), rtol=0, atol=0)


def test_the_gradient_in_compressed_data_includes_what_the_projection_drops():
    axes, y = [np.linspace(0, 1, 130)] * 2, data((130, 130))
    kernel = Separable([SquaredExponential(0.5)] * 2) + Separable([SquaredExponential(0.2)] * 2, amplitude=0.5)
    gp = ttgp.GaussianProcess(kernel, noise_std=0.7)
    nll(gp, log_parameters(gp), y, axes).backward()
    alpha, squares = y.grad.numpy(), (axes[0][:, None] - axes[0]) ** 2
    broad, fine = np.exp(-squares / (2 * 0.5**2)), np.exp(-squares / (2 * 0.2**2))
    product = broad @ alpha @ broad + 0.25 * fine @ alpha @ fine + 0.49 * alpha
    np.testing.assert_allclose(product, y.detach().numpy(), atol=1e-4)


def test_a_float32_model_and_the_process_train_together():
    axes = [np.linspace(0, 1, 12), np.linspace(0, 1, 10)]
    covariate = data((12, 10)).detach().float()
    noise = 0.1 * np.random.default_rng(1).standard_normal((12, 10))
    y = torch.tensor(np.outer(np.sin(3 * axes[0]), np.cos(2 * axes[1])) + noise).float() + 0.7 * covariate
    gp = ttgp.GaussianProcess(Separable([SquaredExponential(0.5), SquaredExponential(0.5)]), noise_std=0.5)
    parameters, slope = torch.nn.Parameter(log_parameters(gp).detach().float()), torch.nn.Parameter(torch.zeros(()))
    optimizer = torch.optim.Adam([parameters, slope], lr=0.1)
    for _ in range(80):
        optimizer.zero_grad()
        nll(gp, parameters, y - slope * covariate, axes).backward()
        optimizer.step()
    assert slope.item() == pytest.approx(0.7, abs=0.04)
    assert with_log_parameters(gp, parameters).noise_std == pytest.approx(0.1, rel=0.25)


def test_data_that_is_not_a_tensor_is_a_constant():
    parameters, y = log_parameters(GP), data().detach().numpy()
    nll(GP, parameters, y, AXES).backward()
    assert parameters.grad.tolist() == pytest.approx(list(GP.evaluate(y, AXES).gradient.values()))


def test_derivatives_that_we_lack_are_refused_not_taken_as_zero():
    parameters = log_parameters(GP)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(nll(GP, parameters, data(), AXES), parameters, create_graph=True)
    with pytest.raises(ttgp.InputError, match="axes holds a tensor that requires a gradient"):
        nll(GP, parameters, data(), {"a": AXES[0], "b": data(3)})
    with pytest.raises(ttgp.InputError, match="cell_std"):
        nll(GP, parameters, data(), AXES, cell_std=data().abs())


@pytest.mark.parametrize("parameters", [torch.zeros(3), np.zeros(7)], ids=["short", "numpy"])
def test_wrong_log_parameters_are_refused(parameters):
    with pytest.raises(ttgp.InputError, match=r"torch tensor of shape \(7,\)"):
        nll(GP, parameters, data(), AXES)


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_products_are_exact_inside_and_as_the_user_set_them_outside(precision):
    torch.set_float32_matmul_precision(precision)
    try:
        with ttgp_full_precision(torch.device("cpu")):
            with ttgp_full_precision(torch.device("cpu")):
                pass
            assert (torch.get_float32_matmul_precision(), torch.backends.cuda.matmul.allow_tf32) == ("highest", False)
        assert torch.get_float32_matmul_precision() == precision
    finally:
        torch.set_float32_matmul_precision("highest")
