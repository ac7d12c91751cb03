"""New numbers in the spelling of those around them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

_SAMPLE = 2000  # About this many numbers are sampled to learn how all are written.
_EXPONENT = re.compile(r"[\d.,]([eEdD])[-+]?\d")
_MOST_DECIMALS = 15


@dataclass(frozen=True)
class Spelling:
    """The decimal mark, the decimals and the letter of any exponent. With no ``decimals``, all digits are written."""

    mark: str = "."
    decimals: int | None = None
    exponent: str = ""

    @classmethod
    def of(cls, texts: Sequence[str], mark: str) -> Self:
        """Return the spelling of some numbers, with as many decimals as the longest has."""
        sample = texts[:: max(1, len(texts) // _SAMPLE)]
        letters = [found[1] for found in map(_EXPONENT.search, sample) if found]
        decimals = max(map(len, re.findall(rf"[{mark}](\d*)", " ".join(sample))), default=0)
        if len(letters) > len(sample) / 2:
            return cls(mark, decimals, letters[0])
        return cls(mark, None if letters or decimals > _MOST_DECIMALS else decimals)

    def spelled(self, values: NDArray[Any], avoided: NDArray[Any]) -> list[str]:
        """Return values as text. One that would be read as an ``avoided`` mark of a gap gets the next number."""
        return [self._text(value, avoided.tolist()) for value in values.astype(np.float64).tolist()]

    def _text(self, value: float, avoided: list[float]) -> str:
        form = "" if self.decimals is None else f".{self.decimals}{'e' if self.exponent else 'f'}"
        text = format(value, form)
        upwards = value >= float(text)
        while any(abs(float(text) - mark) <= 1e-7 * abs(mark) for mark in avoided):
            size = abs(float(text)) or 1.0
            step = size * 1e-6 if self.decimals is None else 10.0**-self.decimals * (size if self.exponent else 1)
            text = format(float(text) + max(step, size * 1e-6) * (1 if upwards else -1), form)
        text = text.removeprefix("-") if float(text) == 0 else text
        return text.replace(".", self.mark).replace("e", self.exponent or "e")
