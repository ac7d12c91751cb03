"""A posterior described for people: as text, as HTML, and as data that JSON can hold."""

import html
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

from ttgp.errors import ConvergenceError, InputError
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.diagnostics import standard_errors, trend_errors, trend_estimates, variance_shares
from ttgp.inference.leave_one_out import Calibration, cross_validate
from ttgp.kernels.description import kernel_name
from ttgp.model.assembly import Parameter
from ttgp.training.report import FitReport

T = TypeVar("T")


@dataclass(frozen=True)
class Summary:
    """What `Posterior.summary` returns. Print it, or call `to_dict`.

    ``parameters``, ``units`` and ``standard_errors`` go by hyperparameter, ``terms`` and ``variance_shares`` by
    term. ``held`` says why a hyperparameter has no standard error, and ``notes`` what else is absent, or what to try.
    ``transform`` goes by variable, ``noise_levels`` has the least and the greatest along each axis, and ``outliers``
    counts the cells that were left out, and ``censored`` those that are known only by a detection limit.
    """

    name: str | None
    axes: list[str]
    shape: list[int]
    observed: int
    engine: str
    nll: float | None
    stderr: float | None
    terms: dict[str, dict[str, str]]
    variance_shares: dict[str, float]
    parameters: dict[str, float]
    units: dict[str, str]
    standard_errors: dict[str, float]
    held: dict[str, str]
    mean: float | str
    trend: dict[str, float]
    trend_stderr: dict[str, float]
    output_scales: dict[str, float]
    converged: bool | None
    training: str | None
    calibration: Calibration | None
    notes: list[str]
    transform: dict[str, str] = field(default_factory=dict)
    noise_levels: dict[str, tuple[float, float]] = field(default_factory=dict)
    outliers: int | None = None
    censored: int = 0

    def to_dict(self) -> dict[str, Any]:
        """Return the summary as data for ``json``, with None for what is not finite."""
        return {name: _finite(value) for name, value in asdict(self).items()}

    def __str__(self) -> str:
        blocks = ["\n".join(map(_printable, self._heading())), *map(_text_table, self._tables())]
        return "\n\n".join(filter(None, [*blocks, "\n".join(map(_printable, self._footing()))]))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        heading, footing = ("<br>".join(map(html.escape, lines)) for lines in (self._heading(), self._footing()))
        return f"<div><p>{heading}</p>{''.join(map(_html_table, self._tables()))}<p>{footing}</p></div>"

    def _heading(self) -> list[str]:
        grid = " × ".join(f"{size} {name}" for name, size in zip(self.axes, self.shape, strict=True))
        gaps = math.prod(self.shape) - self.observed - (self.outliers or 0)
        lines = [
            f"Posterior{f' of {self.name}' if self.name else ''} on {grid}",
            f"{self.observed:,} cells observed{f', {gaps:,} missing' if gaps else ''}; {self.engine} engine",
        ]
        if self.nll is not None:
            error = f" ± {_error(self.stderr)}" if self.stderr and self.stderr > 1e-3 else ""
            lines.append(f"Negative log-likelihood {self.nll:,.2f}{error}")
        return lines

    def _tables(self) -> list[list[list[str]]]:
        terms = [["term", "variance", *self.axes]]
        for name, share in self.variance_shares.items():
            terms.append([name, f"{share:.1%}", *(self.terms.get(name, {}).get(axis, "") for axis in self.axes)])
        errors = {name: _error(error) for name, error in (self.standard_errors | self.trend_stderr).items()} | self.held
        rows = [["parameter", "value", "std. error" if self.standard_errors or self.trend_stderr else "held", "units"]]
        for name, value in (self.parameters | self.trend).items():
            rows.append([name, f"{value:.5g}", errors.get(name, ""), self.units.get(name, "")])
        used = [j for j in range(len(rows[0])) if any(row[j] for row in rows[1:])]
        return [terms, [[row[j] for j in used] for row in rows]]

    def _footing(self) -> list[str]:
        lines = [f"Known mean {self.mean:g}."] if self.mean and not isinstance(self.mean, str) else []
        if self.transform:
            scale = "; ".join(text.replace("y", name, 1) for name, text in self.transform.items())
            lines.append(f"Amplitudes, noise, the mean's coefficients and the calibration are those of {scale}.")
        lines += [
            f"The noise is {a:.2g} to {b:.2g} times noise_std along {n}." for n, (a, b) in self.noise_levels.items()
        ]
        lines += [] if self.outliers is None else [f"Cells left out as outliers: {self.outliers:,}."]
        lines += [f"Cells known only by a detection limit: {self.censored:,}."] if self.censored else []
        if self.output_scales:
            scales = ", ".join(f"{scale:.4g} for {name}" for name, scale in self.output_scales.items())
            lines.append(f"Amplitudes, noise and errors are in multiples of {scales}.")
        lines += (self.training or "").splitlines()
        if self.calibration is not None:
            lines.append(f"Leave-one-out calibration: {self.calibration}.")
        return lines + self.notes


def parameter_errors(source: Conditioned, report: FitReport | None) -> dict[str, float]:
    """Return the standard errors of the hyperparameters that training left free."""
    if report is None:
        return standard_errors(source, (), {})
    return standard_errors(source, {*report.fixed, *report.at_bounds}, report.prior_information)


def summarise(source: Conditioned, report: FitReport | None, *, thorough: bool) -> Summary:
    """Describe a posterior. Unless ``thorough``, leave out whatever would need a solve."""
    problem, gp, notes = source.problem, source.gp, list(report.notes if report else ())

    def attempt(what: str, compute: Callable[[], T]) -> T | None:
        try:
            return compute() if thorough else None
        except (InputError, ConvergenceError) as error:
            notes.append(f"No {what}: " + str(error))
            return None

    likelihood = attempt("likelihood", lambda: source.likelihood) or source.known_likelihood
    if likelihood is not None and not likelihood.converged:
        notes.append("The likelihood stopped short of the usual standard error; a tolerance of your own sharpens it.")
    names, data = [axis.name for axis in problem.axes], problem.data
    held = {} if report is None else {name: f"{side} bound" for name, side in report.at_bounds.items()}
    return Summary(
        name=problem.data.form.name or ", ".join(problem.data.form.variable_attrs) or None,
        axes=names,
        shape=[len(axis.values) for axis in problem.axes],
        observed=problem.data.known_count,
        engine=likelihood.engine if likelihood else problem.engine_for(gp).name,
        nll=likelihood.nll if likelihood else None,
        stderr=likelihood.stderr if likelihood else None,
        terms={
            f"term{r}": {
                names[d]: kernel_name(member.kernel) + " map" * (len(member.domain.axes) > 1)
                for member in term
                for d in member.domain.axes
            }
            for r, term in enumerate(source.kernel.members)
        },
        variance_shares=variance_shares(source),
        parameters=gp.parameters,
        units={p.name: _units(p, source) for p in source.kernel.parameters} | _trend_units(source),
        standard_errors=(report and attempt("standard errors", lambda: parameter_errors(source, report))) or {},
        held=held | dict.fromkeys(report.fixed if report else (), "fixed"),
        mean=gp.mean,
        trend=trend_estimates(source),
        trend_stderr=attempt("errors of the mean", lambda: trend_errors(source)) or {},
        output_scales=dict(zip(problem.data.form.variable_attrs, gp.output_scales or (), strict=False)),
        converged=None if report is None else report.converged,
        training=None if report is None else str(report) if thorough else str(report).splitlines()[0],
        calibration=attempt("calibration", lambda: cross_validate(source)[2]),
        notes=notes,
        transform=dict(zip(data.form.variable_attrs or [data.form.name or "y"], data.scales, strict=False)),
        noise_levels={name: (min(each.values()), max(each.values())) for name, each in (gp.noise_levels or {}).items()},
        outliers=data.outlier_count if data.marks_outliers else None,
        censored=0 if data.limits is None else len(data.limits.cells),
    )


def _units(parameter: Parameter, source: Conditioned) -> str:
    if parameter.kind == "angle":
        return "degrees"
    if parameter.kind in ("length", "period") and (member := parameter.member) is not None:
        return member.units(source.problem.geography)
    in_data_units = parameter.kind in ("amplitude", "noise") and source.problem.output_axis is None
    in_data_units &= not source.problem.data.transforms
    return str(source.problem.data.form.attrs.get("units", "")) if in_data_units else ""


def _trend_units(source: Conditioned) -> dict[str, str]:
    form, units = source.problem.data.form, {}
    variables = list(form.variable_attrs.values())
    for name, regressor in zip(source.trend.in_user_units()[0], source.trend.regressors, strict=True):
        own = str((variables[int(regressor.output or 0)] if variables else form.attrs).get("units", ""))
        along = regressor.coordinate or source.problem.axes[regressor.axis or 0].name
        per = "" if regressor.axis is None else source.problem.geography.coordinate(along).units
        own = "" if regressor.covariate or source.problem.data.transforms else own
        units[name] = own if regressor.axis is None else f"{own} / {per}" if own and per else ""
    return units


def _error(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}" if math.isfinite(value) else "undetermined"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot drive the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _text_table(rows: Sequence[Sequence[str]]) -> str:
    cells = [[_printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _html_table(rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in cells) + "</tr>"

    return (
        f"<table><thead>{line('th', rows[0])}</thead><tbody>{''.join(line('td', r) for r in rows[1:])}</tbody></table>"
    )
