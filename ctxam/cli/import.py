"""`ctxam import`, which converts a GMM-HMM model of the Montreal Forced Aligner or Kaldi."""

from pathlib import Path

from omegaconf import DictConfig

from ctxam.cli.saving import require_outside_runs, save_keeping
from ctxam.cli.session import given_lexicon
from ctxam.io.kaldi.importing import import_model


def run(config: DictConfig) -> None:
    """Convert the model at `source=`, and save it in `out=`."""
    require_outside_runs(Path(config.out))
    model = import_model(Path(config.source), given_lexicon(config), config.adapt)
    save_keeping(model, Path(config.out))
    sizes = model.scorer.sizes()
    parts = f"{sizes['emissions']:,} states, {sizes['gaussians']:,} Gaussians and {len(model.lexicon):,} words"
    print(f"Imported {parts} into {config.out}")
