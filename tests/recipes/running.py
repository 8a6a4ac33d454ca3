"""Run the command line as a user does."""

import re

from tests.conftest import ROOT
from torchseq.cli import main


def run(command, config, *more):
    quiet = "--trainer.enable_progress_bar=false"
    main([command, "--config", str(ROOT / "configs" / f"{config}.yaml"), quiet, *map(str, more)])


def printed(text, name):
    return float(re.search(rf"{re.escape(name)}\W+?(-?\d[\d.]*)", text)[1])
