"""Short ways to declare a command's arguments."""

from typing import Any

import typer


def option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


def argument(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text)


def out_option(metavar: str, text: str) -> Any:
    return option(metavar, text, "-o", "--out")
