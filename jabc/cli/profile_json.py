"""Line profiles and their correction as JSON."""

from typing import Any

from jabc.ccf import Correction, Fits
from jabc.ccf._activity.regression import Regression
from jabc.cli.output import plain


def _records(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _texts(values: Any) -> list[str | None]:
    return [str(each) if each else None for each in values]


def of_fits(fits: Fits) -> list[dict[str, Any]]:
    columns = fits._table().items()
    return _records({name: _texts(c) if c.dtype.kind == "U" else plain(c) for name, c in columns})


def _of_regression(name: str, fit: Regression) -> dict[str, Any]:
    return {
        "name": name,
        "num_rows": fit.num_rows,
        "r_squared": plain(fit.r_squared),
        "p_value": plain(fit.p_value),
        "coefficients": {
            term: {
                "value": plain(value),
                "error": plain(fit.errors[term]),
                "p_value": plain(fit.p_values[term]),
            }
            for term, value in fit.coefficients.items()
        },
        "correlations": {
            term: dict(zip(link._fields, plain(link), strict=True))
            for term, link in fit.correlations.items()
        },
    }


def of_correction(correction: Correction) -> dict[str, Any]:
    numbers = ("time", "velocity", "corrected", "error")
    return {
        "velocity": correction._series.velocity.name,
        "indicators": list(correction.indicators),
        "unit": correction.unit or None,
        "r_squared": plain(correction.r_squared),
        "groups": [_of_regression(*each) for each in correction.groups.items()],
        "rows": _records(
            {"name": _texts(correction.rows)}
            | {name: plain(getattr(correction, name)) for name in numbers}
            | {"group": _texts(correction.group), "problem": _texts(correction.problem)}
        ),
        "notes": list(correction._series.notes),
        "warnings": list(correction.warnings),
    }
