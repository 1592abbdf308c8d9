"""`jabc ccf`: from line profiles to velocities corrected for the star's activity."""

import functools
from pathlib import Path
from typing import Annotated, Any

import jabc
import typer
from jabc.ccf import Correction, Fits, _report
from jabc.ccf._activity_regression import CannotRegress
from jabc.ccf._activity_result import write_csv
from jabc.cli import output, profile_files, profile_json
from jabc.cli.options import Json
from jabc.cli.planets import _column, _option
from jabc.cli.profile_files import Job
from jabc.core.arguments import real_number
from jabc.results.names import printable

Text = str | None
Numbers = list[float] | None

_LAYOUT_FLAGS = ("delimiter", "decimal", "skip_lines", "encoding")


def _regression_options(flags: dict[str, Any]) -> dict[str, Any]:
    for name in ("gap", "period"):
        for value in flags[name] if isinstance(flags[name], tuple | list) else [flags[name]]:
            if value is not None:
                real_number(f"--{name}", value)
    columns = {"velocity": "velocity", "time": "time_column", "error": "error_column"}
    return {
        **{name: _column(flags[flag]) for name, flag in columns.items() if flags[flag] is not None},
        **{name: flags[name] for name in ("unit", "gap", "split_at", "keep_outliers", "one_star")},
        "indicators": [_column(each) for each in flags["indicator"] or ()] or None,
        "periods": flags["period"],
    }


def _read_table(paths: list[str], flags: dict[str, Any]) -> jabc.Table:
    if len(paths) > 1:
        raise jabc.JabcError(f"--table takes one file, not {len(paths)}.")
    layout = {name: flags[name] for name in _LAYOUT_FLAGS if flags[name] is not None}
    if layout.get("delimiter") == r"\t":
        layout["delimiter"] = "\t"
    return jabc.read_table(paths[0], **layout)


def _flag(fits: Fits, row: int) -> str:
    file, problem = str(fits["file"][row]), str(fits["problem"][row])
    return printable(problem if file in problem else f"{file}: {problem}").rstrip(".")


def _fitted(paths: list[str]) -> Fits:
    fits = jabc.ccf.fit(paths)
    if all(fits["problem"]):
        which = "The file cannot" if len(paths) == 1 else f"None of the {len(paths)} files can"
        is_text = len(paths) == 1 and Path(paths[0]).is_file() and ".fit" not in paths[0].lower()
        hint = "; for a table of indicators, add --table" * is_text
        raise jabc.JabcError(f"{which} be fitted ({_flag(fits, 0)}){hint}.")
    return fits


def _write_rows(correction: Correction, path: Path) -> None:
    unit = f" ({correction.unit})" * bool(correction.unit)
    columns = {
        "row": correction.rows,
        "time": correction.time,
        f"velocity{unit}": correction.velocity,
        f"corrected{unit}": correction.corrected,
        f"corrected_error{unit}": correction.error,
        "group": correction.group,
        "problem": correction.problem,
    }
    write_csv(path, list(columns), zip(*columns.values(), strict=True))


def _draw(fits: Fits | None, correction: Correction | None) -> Any:
    from jabc.ccf import _figure

    return _figure.page(fits, correction)


def _refuse(reason: str | None, path: Path) -> None:
    raise jabc.JabcError(f"{path.name} was not written. {reason}")


def _text(fits: Fits | None, correction: Correction | None, reason: str | None) -> str:
    parts = [] if fits is None else [str(fits)]
    parts.append(f"No correction. {reason}" if correction is None else _report.describe(correction))
    return "\n\n".join(parts)


def _json(fits: Fits | None, correction: Correction | None, reason: str | None) -> dict[str, Any]:
    return {
        "profiles": [] if fits is None else profile_json.of_fits(fits),
        "correction": None if correction is None else profile_json.of_correction(correction),
        "no_correction": reason,
    }


def _namesake(fits: Fits | None, paths: list[str]) -> str:
    if fits is None:
        return Path(paths[0]).stem
    stars = {str(name).replace(" ", "") for name in fits["object"][fits["problem"] == ""]}
    return stars.pop() if len(stars) == 1 else "stars"


def ccf(
    context: typer.Context,
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="HARPS or ESPRESSO CCF files, or two-column text."),
    ],
    output_file: Annotated[
        Text, typer.Option("--output", metavar="FILE", help="Save the table (.csv).")
    ] = None,
    corrected: Annotated[
        Text, _option("Velocities for jabc rv (.csv). By default, a new file here.", "FILE")
    ] = None,
    no_corrected: Annotated[bool, typer.Option("--no-corrected", help="Write none.")] = False,
    plot: Annotated[
        Text, _option("The figure (.png, .pdf or .svg). By default, a new .png here.", "FILE")
    ] = None,
    no_plot: Annotated[bool, typer.Option("--no-plot", help="Write no figure.")] = False,
    as_json: Json = False,
    velocity: Annotated[Text, _option("Such as sn_median, sn_mean or rv.", "COLUMN")] = None,
    indicator: Annotated[
        list[str] | None, _option("Such as sn_gamma or fwhm; once for each.", "COLUMN")
    ] = None,
    gap: Annotated[float | None, _option("Start a new group after such a pause.", "DAYS")] = None,
    split_at: Annotated[Numbers, _option("Start a new group here; once for each.", "TIME")] = None,
    period: Annotated[Numbers, _option("Of a known planet, to keep it whole.", "DAYS")] = None,
    keep_outliers: Annotated[
        bool, typer.Option("--keep-outliers", help="Use far-off rows too.")
    ] = False,
    one_star: Annotated[
        bool, typer.Option("--one-star", help="All object names mean one star.")
    ] = False,
    table: Annotated[
        bool, typer.Option("--table", help="FILE is a table of velocities and indicators.")
    ] = False,
    unit: Annotated[Text, _option("Of its velocities: m/s, km/s or cm/s.", "UNIT")] = None,
    time_column: Annotated[Text, _option("A name, or a position from 0.", "COLUMN")] = None,
    error_column: Annotated[Text, _option("Likewise.", "COLUMN")] = None,
    delimiter: Annotated[Text, _option(r"Between cells; \t is a tab.", "TEXT")] = None,
    decimal: Annotated[Text, _option("The decimal mark.", "MARK")] = None,
    skip_lines: Annotated[int | None, _option("Lines to ignore at the top.", "N")] = None,
    encoding: Annotated[Text, _option("Such as latin-1.", "NAME")] = None,
) -> None:
    """Fit a star's line profiles, and correct its velocities for activity.

    The options from --unit on are for --table.
    """
    flags = context.params
    for name in ("plot", "corrected"):
        if flags[f"no_{name}"] and flags[name] is not None:
            raise jabc.JabcError(f"Give --{name} or --no-{name}, not both.")
    for name in ("unit", "time_column", "error_column", *_LAYOUT_FLAGS):
        if flags[name] is not None and not table:
            raise jabc.JabcError(f"--{name.replace('_', '-')} is only for --table; leave it out.")
    options, paths = _regression_options(flags), profile_files.expanded(files)
    named = {"--output": output_file, "--corrected": corrected, "--plot": plot}
    table_path, corrected_path, plot_path = profile_files.checked(named, paths)

    with output.Reporter(as_json) as reporter:
        fits = None if table else _fitted(paths)
        correction, reason = None, None
        try:
            source = _read_table(paths, flags) if fits is None else fits
            correction = jabc.ccf.correct(source, **options)
        except CannotRegress as failure:
            if fits is None:
                raise
            reason = str(failure)

        draw = profile_files.figure_writer(functools.partial(_draw, fits, correction))
        jobs = [Job("the figure", draw, plot_path, None if no_plot or as_json else "-ccf.png")]
        if fits is not None:
            jobs.append(Job("the table", fits.to_csv, table_path))
        elif correction is not None:
            jobs.append(Job("the table", functools.partial(_write_rows, correction), table_path))
        save = functools.partial(_refuse, reason) if correction is None else correction.to_csv
        ending = None if no_corrected or as_json or correction is None else "-rv.csv"
        jobs.append(Job("the corrected velocities", save, corrected_path, ending))
        reporter.result = output.Result(
            functools.partial(_text, fits, correction, reason),
            functools.partial(_json, fits, correction, reason),
            functools.partial(profile_files.write, jobs, _namesake(fits, paths), reporter.tell),
        )
