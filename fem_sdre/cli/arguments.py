"""Builds the argparse parser from the option classes, and separates PETSc's options from ours."""

import argparse
from collections.abc import Collection
from typing import Any, NoReturn

from fem_sdre import __version__
from fem_sdre.dynamics import InputOptions
from fem_sdre.offline.options import Offline
from fem_sdre.simulation.options import RunOptions
from fem_sdre.support import InputError

_PLACEHOLDERS = {int: "N", float: "X", str: "PATH"}


class _Parser(argparse.ArgumentParser):
    """A parser that raises `InputError` instead of exiting."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def parser() -> argparse.ArgumentParser:
    """The command's parser. It omits flags that are not given, so the library's defaults apply."""
    top = _Parser(
        prog="fem-sdre",
        description="Stabilise a nonlinear PDE with SDRE feedback while learning its parameters.",
        epilog="Try: fem-sdre run allen-cahn --out results",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"fem-sdre {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(
        name: str, about: str, *groups: type, without: Collection[str] = ()
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=about,
            description=f"{about.capitalize()}. Options for PETSc, such as -sdre_step_pc_type, "
            "go last or in the variable PETSC_OPTIONS.",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        add = sub.add_argument
        add("problem", help="allen-cahn, advection, or a Python file that defines problem()")
        add("--set", action="append", metavar="NAME=VALUE", help="an argument of problem()")
        add("--json", action="store_true", help="print the summary as JSON, and nothing else")
        for group in reversed(groups):
            _add_flags(sub.add_argument_group(group.__doc__).add_argument, group, without)
        return sub

    command("run", "reduce the model, then identify and control the plant", *RunOptions.__bases__)
    compare = command(
        "compare",
        "run the plant under each law, and compare them",
        *RunOptions.__bases__,
        without=("controller", "out", "animate"),
    )
    compare.add_argument("--out", metavar="PATH", help="a folder for the plot and the numbers")
    reduce = command(
        "reduce", "do the offline stage alone, and save the model", InputOptions, Offline
    )
    reduce.add_argument("--out", metavar="FILE", required=True, help="the model file")
    inspect = command("inspect", "find the target, and the modes that grow there")
    inspect.add_argument("--modes", type=int, metavar="N", help="eigenvalues at least. Default: 6")
    _add_fit_flags(command("fit", "fit the unknown parameters to measured logs"))
    return top


def _add_fit_flags(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument
    add("logs", nargs="+", metavar="LOG", help="one experiment: a file, or several as a.csv+b.csv")
    add("--validate", action="append", metavar="LOG", help="a log to predict, and not to fit")
    add("--select", action="store_true", help="drop the terms that the data do not call for")
    add("--start", metavar="STATE", help="how each experiment begins: initial, steady or free")
    add("--out", metavar="PATH", help="a folder for the report and the numbers")
    add = fit.add_argument_group("How the logs are read.").add_argument
    add(
        "--column",
        action="append",
        metavar="NAME=HEADER",
        help="the header, or the position from 0, of a sensor, an actuator or a signal. "
        "NAME=FILE:HEADER holds for one file. Default: the header that is the name",
    )
    add("--time", metavar="HEADER", help="the header or the position of the times. Default: 0")
    add("--time-unit", type=ratio, metavar="X", help="multiplies the times, as 60 or 1/1440")
    add("--decimal", metavar="MARK", help="a point or a comma, where a file leaves it open")
    add("--date-order", metavar="ORDER", help="dmy, mdy or ymd, where a file leaves it open")


def ratio(text: str) -> float:
    """A number, or one over another. The parser's message for a bad one has this name in it."""
    above, slash, below = text.partition("/")
    if slash and not float(below):
        raise ValueError(text)
    return float(above) / float(below) if slash else float(above)


def _add_flags(add: Any, group: Any, without: Collection[str]) -> None:
    for name, option in group.declared().items():
        if name in without:
            continue
        flag, about = "--" + name.replace("_", "-"), option.about.replace("%", "%%")
        if option.choices:
            add(flag, choices=option.choices, help=about)
        elif option.flag is bool:
            add(flag, action="store_true", help=about)
        elif option.flag is not None:
            placeholder = "FIELDS" if name == "measured" else _PLACEHOLDERS[option.flag]
            add(flag, type=option.flag, metavar=placeholder, help=about)


def split_petsc(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Splits the arguments into ours and PETSc's.

    A PETSc option is -info, or a word with one leading dash and an underscore. The next word is its
    value, unless it starts with two dashes.
    """
    ours: list[str] = []
    petsc: list[str] = []
    takes_value = False
    for word in arguments:
        is_option = word == "-info" or (word[0:1] == "-" and word[1:2].isalpha() and "_" in word)
        (petsc if is_option or (takes_value and not word.startswith("--")) else ours).append(word)
        takes_value = is_option
    return ours, petsc
