from dataclasses import dataclass

import pytest

from support.posteriors import labelled
from ttgp.cli import main


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, and check its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, code=0):
        outcome = Outcome(main([*line.split(), *map(str, more)]), *capsys.readouterr())
        assert outcome.code == code, outcome.err
        return outcome

    return run


@pytest.fixture(scope="session")
def posterior():
    return labelled()


@pytest.fixture
def model(tmp_path, posterior):
    posterior.save(tmp_path / "model")
    return posterior
