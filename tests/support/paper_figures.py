"""The figures of the paper's experiments."""

import numpy as np
from matplotlib.ticker import NullFormatter

from ttgp.plot.canvas import drawing

_TITLES = ("Experiment 1: products of sines", "Experiment 2: a sample of the process")
_PROBES = "rank-one probes"


def _count_ticks(panel, counts):
    panel.set_xticks(list(counts), [str(count) for count in counts])
    panel.set_xticks([], minor=True)


def draw_errors(path, curves):
    with drawing(path, 7.5, 2.9) as figure:
        for panel, curve, title in zip(figure.subplots(1, 2), curves, _TITLES, strict=True):
            panel.plot(list(curve.errors), list(curve.errors.values()), "o-", color="C3", label="L-BFGS")
            panel.plot(list(curve.bounded), list(curve.bounded.values()), "x", color="C1", label="with bounds")
            for (name, level), style in zip(curve.levels.items(), ("C0--", "C2:", "k-."), strict=True):
                panel.plot([min(curve.errors), max(curve.errors)], [level] * 2, style, label=name)
            panel.set(title=title, xlabel=_PROBES, ylabel="test error, Frobenius norm")
            _count_ticks(panel, curve.errors)
            panel.legend(loc="best", fontsize="x-small")


def draw_checks(path, traces, taylor):
    counts, size = np.arange(1, len(traces.plain) + 1), abs(traces.exact)
    steps, errors = np.array(list(taylor.items())).T
    with drawing(path, 7.5, 2.9) as figure:
        left, right = figure.subplots(1, 2)
        left.semilogy(counts, abs(np.cumsum(traces.plain) / counts - traces.exact) / size, ".-", label="as published")
        left.semilogy(counts, traces.plain.std(ddof=1) / np.sqrt(counts) / size, "C0--", label="its scatter")
        misses = [abs(logdet - traces.exact) / size for logdet in traces.whitened.values()]
        left.semilogy(list(traces.whitened), misses, "o-", color="C3", label="whitened")
        left.set(title="The estimate of log det K", xlabel=_PROBES, ylabel="relative error")
        _count_ticks(left, traces.whitened)
        left.legend(loc="center right", bbox_to_anchor=(1, 0.36))
        right.loglog(steps, errors, "o-", label="measured")
        right.loglog(steps, steps * np.median(errors / steps), "k--", linewidth=1, label="first order")
        right.set(title="Taylor check of the gradient", xlabel="step in the logarithms", ylabel="relative error")
        right.legend(loc="upper left")
        for axis in (left.yaxis, right.xaxis, right.yaxis):  # the canvas does not typeset the default powers of ten
            axis.set_major_formatter("{x:.0e}")
            axis.set_minor_formatter(NullFormatter())


def draw_slices(path, curves):
    with drawing(path, 7.5, 4.3) as figure:
        for number, (panels, curve) in enumerate(zip(figure.subplots(2, 3), curves, strict=True), 1):
            middle = (len(curve.mean) - 1) // 2
            data, mean = curve.test_y[:, middle], curve.mean[:, middle]
            shared = {"cmap": "RdBu_r", "vmin": -abs(data).max(), "vmax": abs(data).max()}
            images = {
                "test data": (data, shared),
                f"mean, {max(curve.errors)} probes": (mean, shared),
                "absolute error": (abs(mean - data), {"cmap": "Greys", "vmin": 0}),
            }
            for panel, (title, (values, colours)) in zip(panels, images.items(), strict=True):
                figure.colorbar(panel.imshow(values.T, origin="lower", extent=(-1, 1, -1, 1), **colours))
                panel.set(title=title, xticks=(-1, 0, 1), yticks=(-1, 0, 1))
            panels[0].set_ylabel(f"Experiment {number}")
