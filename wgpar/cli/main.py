"""Parse the command line and run one command.

A command is a module of this package, named in `COMMANDS`. Its `register(commands)` adds a parser with the default
`run`, a function of the arguments that may return an exit status. The arguments also hold `petsc`, the PETSc options,
and `comm`, all ranks. A parser with the default `parallel=False` runs without MPI, and gets no `comm`.
"""

from __future__ import annotations

import argparse
import io
import os
import re
import stat
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

import wgpar
from wgpar.cli.failures import end_alone, end_together, launcher_rank
from wgpar.errors import InputError

COMMANDS = (
    "solve",
    "permeability",
    "converge",
    "verify",
    "scale",
    "mesh",
    "saved",
    "info",
)

_PETSC_OPTION = re.compile(r"-([a-zA-Z][a-zA-Z0-9]*_\w+|info|help)")
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_EPILOG = (
    "Run any command under mpiexec to use several ranks. PETSc options such as -log_view pass through. "
    "Exit status: 0 success, 2 bad input, 3 the solver did not converge."
)


class _Parser(argparse.ArgumentParser):
    """Speaks once, however many ranks were started."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: object = None) -> None:
        if launcher_rank() == 0:
            sys.stdout.write(message)


def split_arguments(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """wgpar's arguments and PETSc's. The word after a PETSc option is its value, unless it is a command or a case."""
    own: list[str] = []
    petsc: list[str] = []
    after_option = False
    for word in arguments:
        is_option, is_negative = bool(_PETSC_OPTION.fullmatch(word)), bool(_NEGATIVE_NUMBER.fullmatch(word))
        is_own = word.lower().endswith(".toml") or (word in COMMANDS and not own)
        if is_option or (after_option and not is_own and (is_negative or not word.startswith("-"))):
            petsc.append(word)
        else:
            own.append(f" {word}" if is_negative else word)  # argparse would take -1e-3 for an option
        after_option = is_option
    return own, petsc


def build_parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    parser = _Parser(prog="wgpar", description="Stokes and Darcy-Stokes flow by weak Galerkin methods.", epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"wgpar {wgpar.__version__}")
    parser.set_defaults(parallel=True)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        import_module(f"wgpar.cli.{name}").register(commands)
    return parser


class _Pipe(io.FileIO):
    """A pipe whose reader, such as `head`, may leave. The run then goes on, and still writes its results."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return len(data)


def _prepare_output() -> None:
    if not isinstance(output := sys.stdout, io.TextIOWrapper):
        return
    if output is sys.__stdout__ and stat.S_ISFIFO(os.fstat(output.fileno()).st_mode):
        output.flush()
        pipe = io.BufferedWriter(_Pipe(output.fileno(), "w", closefd=False))
        sys.stdout = output = io.TextIOWrapper(pipe, output.encoding, line_buffering=True)
    output.reconfigure(errors="backslashreplace")  # Batch jobs may have an ASCII locale.


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    own, petsc = split_arguments(sys.argv[1:] if arguments is None else arguments)
    _prepare_output()

    def run() -> int:
        args = build_parser().parse_args(own or ["--help"], argparse.Namespace(petsc=petsc))
        if not args.parallel:
            return int(args.run(args) or 0)
        from wgpar.parallel.startup import start

        args.comm = start(petsc)
        return end_together(args.comm, lambda: int(args.run(args) or 0))

    return end_alone(run)
