"""The `biortho` command: finds the sub-command, runs it, and turns failures into one message."""

import argparse
import io
import os
import pkgutil
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import NoReturn

import biortho
from biortho.cli.cluster import connected
from biortho.errors import InputError, in_shell
from biortho.experiments.output import AlreadyFinished
from biortho.experiments.text import printable

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_KEYWORD = re.compile(
    r"(?<!\w)'[^']*'(?!\w)|(?<!\S)(\w+)=('[\w:]+'|[\w.:]*\w)?"
)  # Quoted text is the user's own.
_OUT_OF_MEMORY = re.compile("can't allocate memory|out of memory|bad_alloc")  # torch raises no MemoryError.


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {printable(message)} (see `{self.prog} --help`)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    modules = _command_modules()
    args = _parser(modules).parse_args(argv)
    _default_to_one_thread()
    _print_any_character()
    try:
        with in_shell(), connected(args):
            modules[args.command].run(args)
    except AlreadyFinished as notice:
        return _stop(args, str(notice), 0)
    except InputError as error:
        return _stop(args, f"error: {_with_flags(str(error), args)}", BAD_INPUT)
    except OSError as error:
        return _stop(args, f"error: {_describe(error)}{_resume_hint(args)}", FAILED)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _OUT_OF_MEMORY.search(str(error)):
            raise
        return _stop(args, "error: out of memory.", FAILED)
    except KeyboardInterrupt:
        return _stop(args, f"interrupted.{_resume_hint(args)}", INTERRUPTED)
    return 0


def _command_modules() -> dict[str, ModuleType]:
    names = (module.name for module in pkgutil.iter_modules([os.path.dirname(__file__)]))
    modules = {name: import_module(f"{__package__}.{name}") for name in names}
    return {name: module for name, module in modules.items() if hasattr(module, "HELP")}


def _parser(modules: dict[str, ModuleType]) -> argparse.ArgumentParser:
    parser = _Parser(prog="biortho", description=biortho.__doc__)
    parser.add_argument("--version", action="version", version=f"biortho {biortho.__version__}")
    choices = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands", required=True)
    for name, module in modules.items():
        module.add_arguments(choices.add_parser(name, help=module.HELP, description=module.HELP))
    return parser


def _default_to_one_thread() -> None:
    """Do as torchrun does. Rounding in BLAS depends on its thread count, and training amplifies it.

    The cores go to the members of an ensemble instead. A caller who has loaded torch keeps their settings.
    """
    if "torch" not in sys.modules:
        os.environ.setdefault("OMP_NUM_THREADS", "1")


def _print_any_character() -> None:
    """A console in a narrow encoding, as on Windows, must not cost the results."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="replace")


def _with_flags(message: str, args: argparse.Namespace) -> str:
    """The library's `time_limit=5` as `--time-limit 5`, where the command has that option."""

    def flag(match: re.Match[str]) -> str:
        if match[1] not in vars(args):
            return match[0]
        value = (match[2] or "").strip("'")
        return f"--{match[1].replace('_', '-')} {value}".strip()

    return _KEYWORD.sub(flag, message)


def _describe(error: OSError) -> str:
    cause = error.strerror or str(error)
    return f"{error.filename}: {cause}." if error.filename else f"{cause}."


def _resume_hint(args: argparse.Namespace) -> str:
    if not hasattr(args, "resume"):
        return ""
    change = "--resume in place of --overwrite" if args.overwrite else "--resume"
    return f" To continue from the last checkpoint, run the same command with {change}."


def _stop(args: argparse.Namespace, message: str, code: int) -> int:
    print(f"biortho {args.command}: {printable(message)}", file=sys.stderr)
    return code
