"""The arguments that several commands take."""

from typing import Annotated

import typer

SweepName = Annotated[
    str,
    typer.Argument(metavar="SWEEP", help="A TOML file, or a ready sweep such as paper-output."),
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, such as trials=1000."),
]
Threads = Annotated[int | None, typer.Option(metavar="N", help="Default: every core.")]
