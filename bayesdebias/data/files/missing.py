"""The user's own codes for a missing value."""

import contextlib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import pandas as pd

from bayesdebias._errors import InputError, nearest

Code = str | float
MissingOption = Code | Iterable[Code] | Mapping[str, Code | Iterable[Code]] | None


@dataclass(frozen=True)
class MissingCodes:
    """The ``missing`` option: codes for every column, or for some by name."""

    everywhere: tuple[Code, ...] | None = None
    by_column: Mapping[str, tuple[Code, ...]] | None = None

    @classmethod
    def of(cls, option: MissingOption) -> "MissingCodes":
        """Read one code, a list of them, or a dict of either."""
        if isinstance(option, Mapping):
            return cls(None, {name: _listed(codes) for name, codes in option.items()})
        return cls(None if option is None else _listed(option))

    @property
    def usual_among_words(self) -> bool:
        """Whether "NA" and the like still mean missing in a column of text."""
        return self.everywhere is None

    @property
    def usual_among_numbers(self) -> bool:
        """Whether they do in a column of numbers, as they do unless other text replaces them."""
        codes = self.everywhere
        return codes is None or 0 < len(_numbers(codes)) == len(codes)

    def check_columns(self, names: Iterable[Hashable]) -> None:
        """Refuse codes for a column that the file lacks."""
        present = list(names)
        for name in self.by_column or ():
            if name not in present:
                raise InputError(
                    f"It has no column {name!r}, named in missing. {nearest(name, present)}"
                )

    def texts(self, name: Hashable) -> list[str]:
        """List a column's codes as text."""
        return [str(code) for code in self._codes(name)]

    def marks(self, values: pd.Series, name: Hashable) -> pd.Series:
        """Find the codes in a typed column; among numbers, -99 is also -99.0 and "-99"."""
        if values.dtype.kind not in "iuf":
            return values.isin(self.texts(name))
        numbers = pd.Series(_numbers(self._codes(name)), dtype=float)
        if values.dtype == "float32":
            numbers = numbers.astype("float32")
        return values.isin(numbers)

    def _codes(self, name: Hashable) -> tuple[Code, ...]:
        return self.everywhere or (self.by_column or {}).get(str(name), ())


def _listed(codes: Code | Iterable[Code]) -> tuple[Code, ...]:
    return tuple(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else (codes,)


def _numbers(codes: Iterable[Code]) -> list[float]:
    numbers = []
    for code in codes:
        with contextlib.suppress(ValueError, TypeError):
            numbers.append(float(str(code).replace("−", "-")))
    return [number for number in numbers if number == number]  # "NaN" is text here
