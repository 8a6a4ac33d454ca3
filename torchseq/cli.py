"""The ``torchseq`` command."""

import argparse
import os
import sys
from collections.abc import Sequence

from torchseq import __version__

__all__ = ["main"]

_LIGHTNING_COMMANDS = {
    "fit": "train the model of a config",
    "validate": "score a trained model on the validation data",
    "test": "score a trained model on the test data",
    "predict": "decode with a trained model, and write the results as JSON lines",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("torchseq", description="Sequence models for PyTorch.")
    parser.add_argument("--version", action="version", version=f"torchseq {__version__}")
    parser.add_argument("--traceback", action="store_true", help="show where an error came from")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    about = "read strings of handwritten digits with a Gaussian and a hybrid HMM"
    demo = commands.add_parser("demo", help=about, description=about)
    demo.add_argument("--output", default="torchseq-demo", help="folder (default: %(default)s)")
    demo.add_argument("--seed", type=int, default=0, help="for training (default: %(default)s)")
    about = "print versions, devices and backends, and check the kernels on each device"
    doctor = commands.add_parser("doctor", help=about, description=about)
    about = "the sizes to check Triton's kernels at (default: 4 1024)"
    doctor.add_argument("--states", type=int, nargs="+", default=[4, 1024], metavar="K", help=about)
    for name, about in _LIGHTNING_COMMANDS.items():
        commands.add_parser(name, help=about, add_help=False)
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command line, by default the process's own."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    # What follows one of Lightning's commands is for its own parser.
    first = next((i for i, word in enumerate(words) if not word.startswith("-")), None)
    end = first + 1 if first is not None and words[first] in _LIGHTNING_COMMANDS else len(words)
    options = _parser().parse_args(words[:end])
    try:
        if options.command == "demo":
            from torchseq.recipes import demo

            demo.run(options.output, options.seed)
        elif options.command == "doctor":
            from torchseq import doctor

            if not doctor.run(options.states):
                raise SystemExit(1)
        else:
            from torchseq.recipes.configs import run_config

            sys.path.append(os.getcwd())  # A config may name classes in the user's own files.
            run_config([options.command, *words[end:]])
    except Exception as error:
        if options.traceback:
            raise
        if isinstance(error, ValueError | OSError):
            raise SystemExit(f"torchseq: error: {error}") from None
        raise SystemExit(
            f"torchseq: {type(error).__name__}: {error}\n"
            f"To see where it arose, run torchseq --traceback {options.command} ..."
        ) from None
