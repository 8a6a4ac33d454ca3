"""The ``torchseq`` command."""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torchseq import __version__

__all__ = ["main"]

_LIGHTNING_COMMANDS = {
    "fit": "train the model of a config",
    "validate": "score a trained model on the validation data",
    "test": "score a trained model on the test data",
    "predict": "decode with a trained model, and write the results as JSON lines",
}
_RECIPES = {"align": "speech", "transcribe": "speech", "tag": "tagging", "decode": "series"}
_ENCODING = "of text that is not Unicode, such as cp1251 (default: a guess)"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("torchseq", description="Sequence models for PyTorch.")
    parser.add_argument("--version", action="version", version=f"torchseq {__version__}")
    parser.add_argument("--traceback", action="store_true", help="show where an error came from")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    about = "read strings of handwritten digits with a Gaussian and a hybrid HMM"
    demo = commands.add_parser("demo", help=about, description=about)
    demo.add_argument("--output", default="torchseq-demo", help="folder (default: %(default)s)")
    demo.add_argument("--seed", type=int, default=0, help="for training (default: %(default)s)")
    about = "learn from each string's digits alone, with no labels for its columns"
    demo.add_argument("--strings-only", action="store_true", help=about)
    about = "print versions, devices and backends, and check the kernels on each device"
    doctor = commands.add_parser("doctor", help=about, description=about)
    about = "the sizes to check Triton's kernels at (default: 4 1024)"
    doctor.add_argument("--states", type=int, nargs="+", default=[4, 1024], metavar="K", help=about)
    _add_speech_commands(commands)
    _add_tag_command(commands)
    _add_decode_command(commands)
    for name, about in _LIGHTNING_COMMANDS.items():
        commands.add_parser(name, help=about, add_help=False)
    return parser


def _add_speech_commands(commands: Any) -> None:
    about = "find when each word and phone of a transcript is said, and write TextGrid and CTM"
    align = commands.add_parser("align", help=about, description=about)
    about = "recognise speech, and give the word error rate if there are transcripts"
    transcribe = commands.add_parser("transcribe", help=about, description=about)
    for add in (align.add_argument, transcribe.add_argument):
        add("checkpoint", help="of a speech config's run, or a folder for the newest one in it")
        about = "audio, a folder of it, a manifest, Kaldi's wav.scp or Sphinx's .fileids"
        add("inputs", nargs="+", metavar="input", help=about)
        about = "lines of a name and its words, in place of the inputs' own transcripts"
        add("--text", "--references", metavar="FILE", help=about)
        add("--lexicon", metavar="FILE", help="pronunciations to add to the checkpoint's")
        add("--audio-root", metavar="FOLDER", help="where a list's relative paths start")
        add("--encoding", help=_ENCODING)
        add("--beam", type=float, help="wider is slower and surer (default: the checkpoint's)")
        add("--device", default="cpu", help="such as cuda (default: %(default)s)")
    about = "(default: %(default)s)"
    align.add_argument("--output", default="alignments", metavar="FOLDER", help=about)
    add = transcribe.add_argument
    add("--output", metavar="FILE", help="(default: standard output)")
    add("--language-model", metavar="FILE", help="an ARPA file, in place of the checkpoint's model")
    add("--lm-scale", type=float, help="the factor on the language model's log-probabilities")
    add("--word-penalty", type=float, help="what each word takes from the log score")


def _add_file_command(commands: Any, name: str, about: str, kind: str, file: str) -> Any:
    """A command that applies a checkpoint to one file. It returns its ``add_argument``."""
    add = commands.add_parser(name, help=about, description=about).add_argument
    add("checkpoint", help=f"of a {kind} config's run, or a folder for the newest one in it")
    add("file", help=file)
    add("--output", metavar="FILE", help="(default: standard output)")
    add("--encoding", help=_ENCODING)
    add("--device", default="cpu", help="such as cuda (default: %(default)s)")
    return add


def _add_tag_command(commands: Any) -> None:
    about = "tag a file, and give accuracy and span F1 if it has tags already"
    file = "CoNLL-U, one token a line with any other columns, or one sentence a line"
    add = _add_file_command(commands, "tag", about, "tagging", file)
    about = "tokens is text that is split at white space alone (default: by the file's look)"
    add("--format", choices=["conllu", "columns", "text", "tokens"], help=about)
    about = "a number from 1 or a CoNLL-U name (default: where such tags are, or a new column)"
    add("--tag-column", metavar="COLUMN", help=about)
    add("--token-column", type=int, metavar="N", help="in a column file, counted from 1")
    add("--confidence", action="store_true", help="add the probability of each tag")
    add("--nbest", type=int, metavar="N", help="add the N best taggings, as comments")


def _add_decode_command(commands: Any) -> None:
    about = "write the hidden states of a time series, their uncertainty and forecasts as CSV"
    add = _add_file_command(commands, "decode", about, "series", "a CSV file")
    about = "add N forecast rows to each sequence (default: %(default)s)"
    add("--horizon", type=int, default=0, metavar="N", help=about)
    about = "the probability within each interval (default: %(default)s)"
    add("--coverage", type=float, default=0.95, help=about)
    add("--plot", metavar="FILE", help="draw the results as a .png, .svg or .pdf")
    about = "the file's names for them (default: those in training)"
    add("--values", nargs="+", metavar="COLUMN", help=about)
    for name in ("sequence", "time", "label"):
        add(f"--{name}", metavar="COLUMN", help="(default: that in training, if the file has it)")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , (default: by the numbers)")
    add("--time-format", metavar="FORMAT", help="such as %%d/%%m/%%Y (default: by the times)")
    about = "what an empty row is, in a table with no other columns than the values"
    add("--empty-rows", choices=["skip", "missing"], help=about)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"torchseq: warning: {message}", file=sys.stderr)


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

            demo.run(options.output, options.seed, strings_only=options.strings_only)
        elif options.command in _RECIPES:
            commands = importlib.import_module(
                f"torchseq.recipes.{_RECIPES[options.command]}.commands"
            )
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                if not getattr(commands, options.command)(options):
                    raise SystemExit(1)
        elif options.command == "doctor":
            from torchseq import doctor

            if not doctor.run(options.states):
                raise SystemExit(1)
        else:
            from torchseq.recipes.configs import run_config

            sys.path.append(os.getcwd())  # A config may name classes in the user's own files.
            run_config([options.command, *words[end:]])
    except BrokenPipeError:  # The reader, such as head, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(1) from None
    except Exception as error:
        if options.traceback:
            raise
        if isinstance(error, ValueError | OSError):
            raise SystemExit(f"torchseq: error: {error}") from None
        raise SystemExit(
            f"torchseq: {type(error).__name__}: {error}\n"
            f"To see where it arose, run torchseq --traceback {options.command} ..."
        ) from None
