"""``--plot``."""

from collections.abc import Mapping
from pathlib import Path

from ttgp.api.posterior import Posterior
from ttgp.api.tiled.posterior import TiledPosterior
from ttgp.cli.arguments import refuse_overwriting
from ttgp.cli.terminal import doing, say
from ttgp.io.atomic import check_writable, replacing
from ttgp.plot import plot_posterior
from ttgp.plot.canvas import check_picture


def check_plot(plot: Path | None, *others: Path) -> None:
    """Refuse, before any work, a picture that could not be written or would replace another file of the command."""
    if plot is not None:
        refuse_overwriting(plot, *others)
        check_picture(plot)
        check_writable(plot)


def save_plot(posterior: Posterior, plot: Path | None, at: Mapping[str, object] | None = None) -> None:
    if plot is not None:
        doing("Drawing")
        with replacing(plot) as draft:
            plot_posterior(posterior.sample if isinstance(posterior, TiledPosterior) else posterior, draft, at=at)
        say(f"Wrote {plot}")
