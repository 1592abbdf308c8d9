"""The options that several commands share."""

from typing import Annotated, Any

import typer

Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seed of the random numbers.")]
Progress = Annotated[bool | None, typer.Option(help="Show a bar. By default, in a terminal.")]
Json = Annotated[bool, typer.Option("--json", help="Print only the result, as JSON.")]


def option(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar)


def column(text: str) -> str | int:
    """A column's name, or its position."""
    return int(text) if text.isascii() and text.isdigit() else text
