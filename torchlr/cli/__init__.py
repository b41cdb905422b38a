"""The `torchlr` command (docs/cli.md). A command's module, and torch with it, is imported only to run it."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from torchlr.cli.parser import build_parser
from torchlr.core.extras import MissingExtraError

BAD_INPUT = 2
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        return BAD_INPUT
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels may not fit the terminal's code page
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show_warning
        try:
            import_module(f".{args.command}", __name__).run(args)
        except KeyboardInterrupt:
            say("interrupted")
            return INTERRUPTED
        except BrokenPipeError:
            # The reader has what it wanted. Python would complain again when it flushes on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except MissingExtraError as error:
            return _fail(str(error))
        except OSError as error:
            return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        except MemoryError as error:
            return _fail(f"out of memory: {error}")
        except ValueError as error:  # any other kind is a fault of the program, and keeps its traceback
            return _fail(str(error))
    return 0


def say(message: str) -> None:
    """Tell the user something, apart from the results on standard output."""
    print(f"torchlr: {message}", file=sys.stderr)


def _fail(message: str) -> int:
    say(f"error: {message}")
    return BAD_INPUT


def _show_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    say(f"{'note' if category.__name__ == 'FileNote' else 'warning'}: {message}")
