"""A fixture that keeps small problems on the path that large ones take."""

import pytest


@pytest.fixture
def always_rounded(monkeypatch):
    """Round every Krylov vector, as on a large grid; those of a small one would soon have full ranks."""
    monkeypatch.setattr("ttgp.tt.full_rank.is_nearly_full", lambda shape, ranks: False)
