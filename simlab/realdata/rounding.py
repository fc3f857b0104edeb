"""How far the rounding of a file's numbers may have moved a fit's variables, and any combination of them.

Rounding to a grid leaves a uniform error, whose size s is the grid's spacing over sqrt(12). The errors of different
columns are independent. A variable v that is computed from the columns c inherits theirs, so in one row a combination
of variables with the coefficients b has the squared error::

    sum over c of (s_c * sum over v of b_v dv/dc)^2

So log(ab) less log(a) and log(b) keeps the errors of all three columns, while those of x and x**2 may cancel.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import norm

from ..fields import Array
from .dummies import Dummies
from .reading.column import Column, Mask
from .reading.derived import DerivedTable

_PROBED = 500  # rows that show how a column was rounded
_SHORT_DIGITS = range(6, 10)  # those of a program that writes about single precision
_FEW_FRACTIONS = 24  # with no more, as with months or eighths, short decimals are exact


@dataclass(frozen=True)
class Rounding:
    """The rounding errors of a sample's variables, in m of its rows.

    Attributes
    ----------
    position : the row of each variable in `errors`. Any other variable, such as a dummy, is exact.
    errors : ``(variables, columns * m)``, with the entries ``s_c dv/dc / sqrt(m)``.
    """

    position: Mapping[str, int]
    errors: sparse.csr_array

    @classmethod
    def of(
        cls, table: DerivedTable, numeric: Sequence[str], dummies: Mapping[str, Dummies], rows: Mask
    ) -> "Rounding":
        """Return that of the `numeric` variables in some rows, and of the terms that multiply one by a dummy."""
        every = slice(None, None, 1 + int(rows.sum()) // _PROBED)
        probed = np.flatnonzero(rows)[every]
        derivatives = {name: table.derivatives(name, probed) for name in numeric}
        for term, category in dummies.items():
            if slope := table.slope(term):
                of_slope = table.derivatives(slope, probed)
                for name, values in category.columns.items():
                    derivatives[name] = {
                        source: of_slope[source] * (values[every] != 0) for source in of_slope
                    }

        sources = list(dict.fromkeys(source for by_source in derivatives.values() for source in by_source))
        spacings = _spacings([table.column(source) for source in sources], probed)
        m = len(probed)
        errors = sparse.lil_array((len(derivatives), len(sources) * m))
        for row, by_source in enumerate(derivatives.values()):
            for source, derivative in by_source.items():
                start = sources.index(source) * m
                errors[row, start : start + m] = derivative * spacings[source] / np.sqrt(12 * m)
        return cls({name: row for row, name in enumerate(derivatives)}, errors.tocsr())

    def size(self, names: Sequence[str], coefficients: Sequence[float] = (1,)) -> float:
        """Return the root mean square error of one variable, or of a combination of several."""
        weights = np.zeros(len(self.position))
        for name, coefficient in zip(names, coefficients, strict=True):
            if name in self.position:
                weights[self.position[name]] += coefficient
        return float(norm(weights @ self.errors, check_finite=False))  # which does not overflow


def _spacings(columns: Sequence[Column], rows: Array) -> dict[str, Array]:
    """Return the spacing of each column's grid in some rows.

    The grid is that of the column's type of float. Decimals of 6 to 9 digits count as rounded to their last digit,
    unless another column shows that longer numbers were kept.
    """
    spacings = {}
    decimal_spacings = {}
    has_long_decimals = False
    for column in columns:
        name, precision = column.name, column.precision
        values = np.nan_to_num(column.numbers[rows])
        if not (values % 1).any():  # whole numbers are exact, if the type can hold them
            spacing = _float_spacing(values, precision)
            spacings[name] = np.where(spacing <= 1, 0, spacing)
            continue

        digits, exponents = _decimal_digits(values)
        if precision is np.float64 and _were_single(values, digits, exponents):
            precision = np.float32
        spacings[name] = _float_spacing(values, precision)
        if precision is np.float64 and digits.max() > max(_SHORT_DIGITS):
            has_long_decimals = True
        fractions = np.unique(np.round(values % 1, 7))
        if digits.max() in _SHORT_DIGITS and len(fractions) > _FEW_FRACTIONS:
            # A program writes a fixed number of either significant digits or decimals.
            last_place = np.maximum(exponents - digits.max(), (exponents - digits).min()) + 1
            decimal_spacings[name] = np.where(values == 0, 0, 10.0**last_place)

    if not has_long_decimals:
        for name, spacing in decimal_spacings.items():
            spacings[name] = np.maximum(spacings[name], spacing)
    return spacings


def _float_spacing(values: Array, precision: type[np.floating]) -> Array:
    return np.spacing(np.abs(values).astype(precision)).astype(float)


def _decimal_digits(values: Array) -> tuple[Array, Array]:
    """Return the number of digits in each value's shortest spelling, and the power of ten of its first digit."""
    spellings = [np.format_float_scientific(abs(value), trim="-").split("e") for value in values]
    digits = [len(mantissa.replace(".", "")) for mantissa, _ in spellings]
    exponents = [int(exponent) for _, exponent in spellings]
    return np.array(digits), np.array(exponents)


def _were_single(values: Array, digits: Array, exponents: Array) -> bool:
    """Return whether each value is a single-precision number to all its digits. Below 8 digits, any would be."""
    with np.errstate(over="ignore"):
        gaps = np.abs(values.astype(np.float32) - values)
    last_place = 10.0 ** (exponents - np.minimum(digits, 15) + 1)
    return bool(digits.max() >= 8 and (gaps <= 0.6 * last_place).all())
