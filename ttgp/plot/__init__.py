"""Pictures of a posterior. They need matplotlib, which the ``plot`` extra installs."""

from ttgp.plot.overview import plot_posterior

__all__ = ["plot_posterior"]
