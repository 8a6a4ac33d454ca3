"""Run a config through LightningCLI."""

import os
import warnings
from pathlib import Path
from typing import Any

from pytorch_lightning import LightningDataModule, LightningModule
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from torchseq._core.files import newest_checkpoint
from torchseq.training.predictions import WritePredictions

__all__: list[str] = []


class _ConfigCLI(LightningCLI):
    def _prepare_subcommand_parser(
        self, klass: type, subcommand: str, **kwargs: Any
    ) -> LightningArgumentParser:
        parser = super()._prepare_subcommand_parser(klass, subcommand, **kwargs)
        parser.set_defaults(weights_only=True)
        if subcommand == "predict":
            about = "Where to write. By default predictions.jsonl in trainer.default_root_dir."
            parser.add_argument("--output", type=str | None, help=about)
            parser.set_defaults(return_predictions=False)
        return parser

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            super().parse_arguments(parser, args)
        except UnicodeDecodeError as error:
            line = error.object[: error.start].count(b"\n") + 1
            raise ValueError(
                f"Line {line} of the config is not UTF-8. Save it as UTF-8."
            ) from error

    def before_validate(self) -> None:
        self._find_checkpoint()

    def before_test(self) -> None:
        self._find_checkpoint()

    def before_predict(self) -> None:
        self._find_checkpoint()
        default = Path(self.trainer.default_root_dir) / "predictions.jsonl"
        writer = WritePredictions(self.config["predict"]["output"] or default)
        self.trainer.callbacks.append(writer)  # type: ignore[attr-defined]

    def _find_checkpoint(self) -> None:
        """Without ``--ckpt_path``, take the newest checkpoint that belongs to the config."""
        settings = self.config_init[str(self.subcommand)]
        if settings["ckpt_path"] is not None:
            return
        # Lightning saves a run's own config beside that run's checkpoints.
        given = self.config[str(self.subcommand)].get("config") or []
        beside = [Path(os.fspath(path)).parent / "checkpoints" for path in given if path]
        own = [folder for folder in beside if (folder.parent / "hparams.yaml").exists()]
        root = settings["trainer"]["default_root_dir"] or "lightning_logs"
        if found := newest_checkpoint(own[-1] if own else root):
            settings["ckpt_path"] = str(found)
        else:
            warnings.warn(
                f"There is no checkpoint under {own[-1] if own else root}, so the model is "
                "untrained. Run torchseq fit first, or give --ckpt_path.",
                stacklevel=1,
            )


def run_config(arguments: list[str]) -> None:
    """Run ``fit``, ``validate``, ``test`` or ``predict`` with LightningCLI's arguments."""
    with warnings.catch_warnings():
        # Lightning's warnings about its own workings, on which a user cannot act.
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="pytorch_lightning")
        warnings.filterwarnings("ignore", "Total length of `list`")  # There is no validation set.
        if arguments[0] != "fit":
            warnings.filterwarnings("ignore", "The dirpath has changed")
        warnings.filterwarnings("ignore", module="pytorch_lightning.utilities._pytree")
        _ConfigCLI(
            LightningModule,
            LightningDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            auto_configure_optimizers=False,
            parser_kwargs={"prog": "torchseq"},
            args=arguments,
        )
