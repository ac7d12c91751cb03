"""A fit is a few calls deep."""

import inspect
from pathlib import Path

import pytest

import ttgp
from support.gaps import GP, observed
from ttgp.krylov import cg


class Reached(BaseException):
    pass


@pytest.mark.parametrize(
    ("kind", "kernel"),
    [
        ("complete", None),
        ("coast", "matern32"),
        *((kind, GP.kernel) for kind in ("complete", "scattered", "coast", "cell noise")),
    ],
)
def test_the_first_step_of_conjugate_gradients_is_at_most_ten_calls_from_the_fit(monkeypatch, kind, kernel):
    def stop():
        codes = (each.frame.f_code for each in inspect.stack(0))
        ours = (code for code in codes if Path(ttgp.__file__).parent in Path(code.co_filename).parents)
        raise Reached(*(code.co_qualname for code in ours if not code.co_name.endswith("comp>")))

    monkeypatch.setattr(cg, "beat", stop)
    y, axes, cell_std = observed(kind, (16, 12, 10))
    with pytest.raises(Reached) as reached:
        ttgp.fit(y, axes, kernel=kernel, cell_std=cell_std)
    *calls, _ = reached.value.args
    assert calls[0] == "conjugate_gradients"
    assert len(calls) <= 10, " < ".join(calls)
