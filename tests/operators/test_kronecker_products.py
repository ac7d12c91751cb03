"""Products with Kronecker and rank-one factors, against einsum."""

import numpy as np
import pytest

from ttgp.operators import kronecker as products

RNG = np.random.default_rng(0)
BATCH = RNG.standard_normal((2, 3, 4, 5))


def on(backend, arrays):
    return [None if array is None else backend.asarray(array) for array in arrays]


@pytest.mark.parametrize("rows", [(3, 4, 5), (2, 7, 1), (None, 6, 5), (None, None, None)])
def test_a_kronecker_product_keeps_the_order_of_its_factors(backend, rows):
    sizes = list(zip(rows, BATCH.shape[1:], strict=True))
    factors = [None if m is None else RNG.standard_normal((m, n)) for m, n in sizes]
    dense = [np.eye(n) if factor is None else factor for factor, (_, n) in zip(factors, sizes, strict=True)]
    found = products.kron_apply(on(backend, factors), backend.asarray(BATCH))
    np.testing.assert_allclose(backend.to_numpy(found), np.einsum("ai,bj,ck,zijk->zabc", *dense, BATCH), atol=1e-12)


def test_rank_one_contractions(backend, monkeypatch):
    monkeypatch.setattr(products, "_ROWS_BLOCK", 30)
    rows = [RNG.standard_normal((7, n)) for n in BATCH.shape[1:]]
    factors, batch = on(backend, rows), backend.asarray(BATCH)
    pairs = [
        (products.rows_apply(factors, batch), np.einsum("ri,rj,rk,zijk->zr", *rows, BATCH)),
        (products.outer_sum(factors), np.einsum("ri,rj,rk->ijk", *rows)),
        (products.contract_others(factors, batch[0, ...], 0), np.einsum("rj,rk,ijk->ri", *rows[1:], BATCH[0])),
        (products.contract_others(factors, batch[0, ...], 1), np.einsum("ri,rk,ijk->rj", *rows[::2], BATCH[0])),
        (products.contract_others(factors, batch[0, ...], 2), np.einsum("ri,rj,ijk->rk", *rows[:2], BATCH[0])),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(backend.to_numpy(found), expected, atol=1e-12)


def test_groups_of_members_come_back_in_order(backend, monkeypatch):
    monkeypatch.setattr(products, "_GROUP", 130)
    batch = RNG.standard_normal((5, 3, 4, 5))
    found = products.by_members(lambda a, b: a * b, *on(backend, [batch, batch + 1]))
    np.testing.assert_array_equal(backend.to_numpy(found), batch * (batch + 1))
