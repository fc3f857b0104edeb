"""How much rounding has changed the data, so that what it leaves behind is not taken for variation."""

from collections.abc import Mapping

import numpy as np

from ..fields import Array
from .reading.column import Column

_SAMPLE = 500  # values
_SHORT = range(6, 10)  # the digits of a program that writes about single precision
_GRID = 24  # fractions; with no more, as with months or eighths, short decimals are exact


def rounding_errors(columns: Mapping[str, Column], data: Mapping[str, Array]) -> dict[str, float]:
    """The root mean square error of each variable: ``spacing / sqrt(12)``, for the spacing of its possible values.

    Text of 6 to 9 digits counts as rounded to them, unless other variables show that longer numbers were kept.
    """
    spacings, decimal, longest = {}, {}, 0
    for name, values in data.items():
        values = values[:: 1 + len(values) // _SAMPLE]
        precision = columns[name].precision
        if not (values % 1).any():
            spacing = _spacing(values, precision)
            spacings[name] = np.where(spacing <= 1, 0, spacing)
            continue
        digits, exponents = _decimal_digits(values)
        if precision is np.float64 and _was_single(values, digits, exponents):
            precision = np.float32
        spacings[name] = _spacing(values, precision)
        longest = max(longest, digits.max() if precision is np.float64 else 0)
        if digits.max() in _SHORT and len(np.unique(np.round(values % 1, 7))) > _GRID:
            last_place = np.maximum(exponents - digits.max(), (exponents - digits).min()) + 1
            decimal[name] = np.where(values == 0, 0, 10.0**last_place)
    if longest <= _SHORT[-1]:
        spacings |= {name: np.maximum(spacings[name], spacing) for name, spacing in decimal.items()}
    return {name: float(np.hypot.reduce(x) / np.sqrt(12 * len(x))) for name, x in spacings.items()}


def _spacing(values: Array, precision: type[np.floating]) -> Array:
    return np.spacing(np.abs(values).astype(precision)).astype(float)


def _decimal_digits(values: Array) -> tuple[Array, Array]:
    """Of each value's shortest spelling, the number of digits and the power of ten of the first."""
    written = [np.format_float_scientific(abs(value), trim="-").split("e") for value in values]
    digits = [len(mantissa.replace(".", "")) for mantissa, _ in written]
    return np.array(digits), np.array([int(exponent) for _, exponent in written])


def _was_single(values: Array, digits: Array, exponents: Array) -> bool:
    """Whether each is a single-precision number, to all its digits. With fewer than 8, any number would pass."""
    with np.errstate(over="ignore"):
        gaps = np.abs(values.astype(np.float32) - values)
    last_place = 10.0 ** (exponents - np.minimum(digits, 15) + 1)
    return bool(digits.max() >= 8 and (gaps <= 0.6 * last_place).all())
