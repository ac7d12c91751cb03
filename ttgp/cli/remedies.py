"""Errors and notes for someone at a prompt, where the options that a `Message` names are flags."""

import re
from dataclasses import fields, replace
from typing import Any

from ttgp.cli.flags import COMMANDS
from ttgp.errors import BackendError, ConvergenceError, InputError, Message, Option, Wording

_FLAGS = {flag.name: f"--{flag.name.replace('_', '-')}" for command in COMMANDS for flag in fields(command)}
_FLAGS |= {"covariates": "--covariate", "predict_at": "--points", "noise_std": "noise_std (--fixed noise_std=VALUE)"}
_NOUNS = {"y": ("the data", "the variable"), "axes": ("the axes", "the axis")}  # the whole, and one that has a name
_ARGUMENTS = (
    "terms|kernel|mean|fixed|circular|engine|seed|tolerance|where|backend|device|dtype|scheduler|tiles|transform"
)
_OBJECT = r"\w+Engine(?:\([^)]*\))?"

# In order: options of Python's alone go first, so that the rules below do not make flags of them.
_REWORDINGS = [
    (rf",? or allow more work with {_OBJECT}| or {_OBJECT}", ""),
    (rf"; std_stderr gives it for each(?: cell)?| {_OBJECT} allows more work\.", ""),
    (rf"Set more probes in {_OBJECT}, or use", "Use"),
    (r"Keep whitening on, raise max_rank, use", "Use"),
    (r"Loosen the engine's tolerances, or round the data to lower ranks", "Try --engine auto"),
    (r"\(max_rank=\d+\)", "(the most)"),
    (r"Pass it as a Dask array", "Install Dask to leave it on disk: pip install 'ttgp[dask]'"),
    (r"ttgp\.config\([^)]*\)", "--backend and --device"),
    (r"\btiles=True\b", "--tiles yes"),
    (r"\btiles=False\b", "--tiles no"),
    (
        r'Give its values at the new places, as in covariates=\{"([^"]*)": \.\.\.\}',
        r"Give it with --covariate \1=FILE, or as a column of --stations or --points",
    ),
    (r"\bcovariates\['([^']*)'\]", r"--covariate \1"),
    (r"^transform's bounds must be \(lower, upper\) with", "The bounds of --transform must be LOWER:UPPER with"),
    (r"\bcovariates=", "--covariate"),
    (r"\boutliers=True\b", "--outliers"),
    (r'\bnoise_by=\["([^"]*)"\]', r"--noise-by \1"),
    (r"\bnoise_by\b=?", "--noise-by"),
    (r"\btransform=\(([^(),]*), ([^(),]*)\)", lambda m: f"--transform {m[1]}:{m[2]}".replace("None", "")),
    (r"Posterior\.save", "Python"),
    (r"import or define its class first", "give its module to --import"),
    (r"\bpredict_at\b", "--points"),
    (r"\bRaise noise_std\b", "Fix a larger noise with --fixed noise_std=VALUE"),
    (r"\b(a larger|raise) noise_std\b|\ba noise_std (?=above)", r"\g<0> (--fixed noise_std=VALUE) "),
    (r"(?<=VALUE\)) (?=[ .,;])", ""),
    (
        rf'\b({_ARGUMENTS})="([^"]*)"(?: or "([^"]*)")?',
        lambda m: f"--{m[1]} {' or '.join(filter(None, m.groups()[1:]))}",
    ),
    (rf"(?<![\w.-])({_ARGUMENTS})=(?=[\s,.;)]|$)", r"--\1"),
    (r"\b(cell|max)_(std|seconds|evaluations)\b=?", r"--\1-\2"),
    (rf"^({_ARGUMENTS})(?=(?:\[[^]]*\])? (?:must|names|has|is)\b)", r"--\1"),
    (r"^y\['([^']*)'\]", r"The variable \1"),
    (r"^[yY](?=,? (?:has|holds|is|must|reaches|on)\b)", "The data"),
    (r"\b(projection of|shape of|loading|Loading|Filling) y\b", r"\1 the data"),
    (r"^axes\['([^']*)'\]", r"The axis \1"),
    (r"(?<=\S)\['([^']*)'\]", r" \1"),
    (
        r"\bCoregion\(\d+\), (Stations\(\), )?White\(\) or Constant\(\)",
        "coregion, stations, white or constant, in the kernel file",
    ),
    (r"\bConstant\(\)", '"constant"'),
]
_LESS = "Use a smaller grid or fewer samples."


def with_flags(message: str) -> str:
    """Return a message with flags in place of Python's arguments."""
    if all(isinstance(part, str) for part in Message(message).parts):
        for pattern, replacement in _REWORDINGS:
            message = re.sub(pattern, replacement, message)  # type: ignore[call-overload]
        return message
    text = ""
    for part in Message(message).parts:
        if isinstance(part, Option) and part.name in _NOUNS and part.value is None:
            noun = _NOUNS[part.name][0] if part.key is None else f"{_NOUNS[part.name][1]} {part.key}"
            text += noun[0].upper() + noun[1:] if not text or text.endswith(". ") else noun
        elif isinstance(part, Option):
            text += " ".join(filter(None, [_FLAGS.get(part.name, part.name), part.key, _typed(part)]))
        else:
            text += part.command_line if isinstance(part, Wording) else part
    return text


def _typed(option: Option) -> str:
    """Return an option's value as it is typed after its flag."""
    value = option.value
    if isinstance(value, bool):
        return ("yes" if value else "no") if option.name == "tiles" else ""
    if isinstance(value, dict):
        return " ".join(f"{key}={each}" for key, each in value.items())
    if isinstance(value, list | tuple):
        return (":" if option.name == "transform" else ",").join("" if each is None else str(each) for each in value)
    return "" if value is None else str(value)


def reworded_summary(summary: Any) -> Any:
    """Return a model's summary with flags in its advice."""
    return replace(summary, notes=list(map(with_flags, summary.notes)))


def explain(error: Exception) -> str | None:
    """Return the message for an error that the user can mend, and None for a bug, which keeps its traceback."""
    kinds = {kind.__name__ for kind in type(error).__mro__}  # By name, since their libraries may not be there.
    if isinstance(error, InputError | BackendError | ConvergenceError):
        return with_flags(str(error))
    if kinds & {"KilledWorker", "BrokenExecutor"}:
        return "A worker was killed, most likely for lack of memory. Give --scheduler fewer workers, or leave it out."
    if "OutOfMemoryError" in kinds:
        return f"The device is out of memory. {_LESS} Or give --dtype float32 or --device cpu."
    if isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and "can't allocate memory" in str(error)):
        return " ".join(filter(None, ["Out of memory.", str(error) * isinstance(error, MemoryError), _LESS]))
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error)
    # Typer's usage errors come from click or from its own copy of click, depending on its version.
    if hasattr(error, "format_message"):
        command = getattr(getattr(error, "ctx", None), "command_path", "ttgp")
        text = error.format_message()
        return f"{text}{'' if text.endswith(('.', '?')) else '.'} See `{command} --help`."
    return None
