"""`jabc show`: print a stored result, or convert it."""

from typing import Annotated, Any

import typer

import jabc
from jabc.cli import options, output
from jabc.cli.rv import fit_json
from jabc.rv._results.fits import Fit, is_planet_fit


def posterior_result(posterior: jabc.Posterior, files: output.Destinations) -> output.Result:
    """How every command shows and saves one posterior."""

    def as_json() -> dict[str, Any]:
        modes = fit_json(posterior) if isinstance(posterior, Fit) else {}
        return output.as_json(posterior) | modes

    jobs = [
        output.saving("the result", posterior, files.output),
        output.figure(posterior.plot, files.plot),
    ]
    if posterior.simulations is not None:
        jobs.append(output.Job("the table", posterior.simulations.save, files.simulations))
    return output.Result(lambda: str(posterior), as_json, jobs, names_files=False)


def show(
    result: Annotated[str, typer.Argument(help="A file written by --output or by save().")],
    output_file: options.Output = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Print a stored result."""
    files = output.Destinations.checked(output_file, plot, {"the result": result})
    with output.Reporter(as_json) as reporter:
        if isinstance(posterior := jabc.load(result), jabc.SimulationTable):
            raise jabc.JabcError(
                f"{result} is no posterior, but a {posterior!r}. Fit it with: jabc run MODEL.py"
                f" --sampler infer --simulations {result}"
            )
        try:
            posterior = Fit.of(posterior) if is_planet_fit(posterior) else posterior
        except jabc.JabcError as error:
            output.warn(f"{error} It is shown without its period modes.")
        reporter.result = posterior_result(posterior, files)
