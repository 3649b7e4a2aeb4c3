"""The command line's grammar."""

import argparse
from typing import NoReturn

from fem_sdre import __version__
from fem_sdre.core.errors import InputError
from fem_sdre.simulation import options


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def parser() -> argparse.ArgumentParser:
    """Options that are not given stay out of the result, so the functions' defaults apply."""
    top = _Parser(
        prog="fem-sdre",
        description="Stabilise a nonlinear PDE with SDRE feedback while learning its parameters.",
        epilog="Try: fem-sdre run allen-cahn --out results",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"fem-sdre {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="{run,reduce}")

    def command(name: str, about: str) -> argparse.ArgumentParser:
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
        add = sub.add_argument_group("offline stage").add_argument
        add("--snapshots", choices=options.SNAPSHOT_SETS, help="default: lqr")
        add("--rank", type=int, metavar="N", help="POD modes; default: from the singular values")
        add("--deim", choices=options.DEIM_VARIANTS, help="default: coefficient")
        add("--deim-points", type=int, metavar="N", help="default: from the singular values")
        return sub

    run = command("run", "reduce the model, then identify and control the plant")
    run.add_argument("--out", metavar="DIR", help="write the summary, history, plot and fields")
    add = run.add_argument_group("closed loop").add_argument
    add("--controller", choices=options.CONTROLLERS, help="default: reduced")
    add("--plant", choices=options.PLANTS, help="default: full")
    add("--known", action="store_true", help="use the true parameters, and learn nothing")
    add("--model", metavar="FILE", help="a saved reduced model, in place of the offline stage")
    add("--regression", choices=options.REGRESSIONS, help="default: weak")
    add("--regressor-noise", type=float, metavar="F", help="the paper's noise: 0.03 is 3%%")
    add("--sensor-noise", type=float, metavar="S", help="standard deviation of each measurement")
    add("--sensors", type=int, metavar="N", help="measure N points, not the whole state")
    add("--max-input", type=float, metavar="U", help="the largest size of each input")
    add(
        "--forgetting", type=float, metavar="F", help="weight that old data keep each step, as 0.95"
    )
    add(
        "--hold", choices=options.HOLDS, help="what is held over a step; default: gain if it can be"
    )
    add("--seed", type=int, metavar="N", help="of all noise; default: 0")

    reduce = command("reduce", "do the offline stage alone, and save the reduced model")
    reduce.add_argument("--out", metavar="FILE", required=True, help="the model file")
    return top


def split_petsc(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Ours, and PETSc's: each word with one dash, and the value after it."""
    ours: list[str] = []
    petsc: list[str] = []
    takes_value = False
    for word in arguments:
        is_option = len(word) > 2 and word[0] == "-" and word[1].isalpha() and "_" in word
        (petsc if is_option or (takes_value and not word.startswith("--")) else ours).append(word)
        takes_value = is_option
    return ours, petsc
