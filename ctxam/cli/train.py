"""`ctxam train`, which trains a model and decodes the development and test sets."""

import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from rich import box
from rich.console import Console
from rich.table import Table
from yaml import YAMLError

from ctxam.cli.defaults import with_defaults
from ctxam.cli.session import computing, given, output_folder, piped
from ctxam.cli.sweeps import sweeping
from ctxam.corpus.corpora import Corpus, Custom, Source
from ctxam.corpus.demo import Demo
from ctxam.corpus.layouts.sharded import listing_shards
from ctxam.experiment.experiment import Experiment
from ctxam.experiment.objects import import_class
from ctxam.experiment.recipes import Recipe
from ctxam.experiment.results import CONFIG, REPORT, STAGES
from ctxam.experiment.runner import Watcher, own_likelihood, plan
from ctxam.experiment.sharing import SharedStages
from ctxam.features.extractor import Extractor
from ctxam.inference.acoustic_model import AcousticModel, load_model
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import digest, write_text
from ctxam.runtime.fingerprints import code_checksums
from ctxam.runtime.outputs import MODEL
from ctxam.search.beam_search import Pruning
from ctxam.text.tokens import caching_tokens
from ctxam.training.released import moved_keys
from ctxam.training.stages import TimingStage
from ctxam.training.state import Record

SHARED = "shared"
HEADING = "# Each stage ends with its flat keys, which repeat those of its parts, and take precedence over them.\n"


@contextmanager
def _tensorboard(folder: Path | None) -> Iterator[Watcher | None]:
    if folder is None:
        yield None
        return
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        raise CtxamError("tensorboard=true needs TensorBoard. Run `pip install 'ctxam[tensorboard]'`.") from None

    def watch(name: str, record: Record, model: AcousticModel) -> None:
        numbers = {
            "seconds": record.seconds,
            **model.scorer.sizes(),
            **{what: values[-1] for what, values in record.curves.items()},
            "log_likelihood": own_likelihood(record, model),
        }
        for what, number in numbers.items():
            if number is not None:
                writer.add_scalar(f"{name}/{what}", number, record.iterations)

    with SummaryWriter(str(folder)) as writer:
        yield watch


def _summary(metrics: dict[str, Any]) -> Table:
    seconds = ", ".join(f"{what} {value:.0f} s" for what, value in metrics["seconds"].items())
    table = Table(box=box.SIMPLE, caption=seconds, caption_justify="left", pad_edge=False, collapse_padding=True)
    table.add_column("stage")
    for heading in "log-likelihood", "states", "Gaussians", "seconds", *(f"{name} WER" for name in metrics["wer"]):
        table.add_column(heading, justify="right")
    for number, (name, stage) in enumerate(metrics["stages"].items(), 1):
        likelihood = "" if stage["log_likelihood"] is None else f"{stage['log_likelihood']:.2f}"
        sizes = (f"{stage[what]:,}" if what in stage else "" for what in ("emissions", "gaussians"))
        rates = (f"{rate:.2f}" for rate in metrics["wer"].values() if number == len(metrics["stages"]))
        table.add_row(name, likelihood, *sizes, f"{stage['seconds']:.1f}", *rates)
    return table


def _corpus(source: Source, config: DictConfig, out: Path) -> Corpus:
    """Load the corpus that `source` describes, for a run whose output folder is `out`.

    In a sweep, the corpus's files are prepared once in a shared folder and linked into `out`, because jobs can reuse
    each other's trained stages only if they read the same files.
    """
    if not sweeping():
        return source.load(out, piped(config, out))
    scratch = Path(config.out, SHARED, digest(source))
    scratch.mkdir(parents=True, exist_ok=True)
    with FileLock(scratch.with_suffix(".lock")):
        corpus = source.load(scratch, piped(config, out))
    for made in scratch.iterdir():
        link = out / made.name
        if link.is_symlink():
            link.unlink()
        with suppress(OSError):  # the link is only a convenience, and some file systems lack symbolic links
            link.symlink_to(os.path.relpath(made, out))
    return corpus


def _require_named_corpus(source: Source, out: Path) -> None:
    """Raise a `CtxamError` if the command names no corpus, but `out` holds a run that was trained on real speech.

    The default corpus is the synthetic demo, so a forgotten `corpus=` would otherwise overwrite that run.
    """
    named = any(override.lstrip("+").startswith("corpus") for override in HydraConfig.get().overrides.task)
    if named or not isinstance(source, Demo) or not any((out / name).is_dir() for name in (STAGES, MODEL)):
        return
    try:
        was_demo = OmegaConf.load(out / CONFIG).corpus._target_ == f"{Demo.__module__}.{Demo.__name__}"
    except (OSError, ValueError, AttributeError, YAMLError):  # a run from Python has no config
        was_demo = (out / "corpus" / "settings").exists()
    require(
        was_demo,
        f"{out} holds a run on another corpus, and with no corpus= the synthetic demo would be trained in its place. "
        "Add that run's corpus keys, choose another out=, or add corpus=demo.",
    )


@caching_tokens()
def run(config: DictConfig) -> float | None:
    """Train a model, and write it and the run's results into `out=`.

    The result is the development set's WER in per cent, for a Hydra sweeper to minimise, or None if no such WER was
    measured.
    """
    recipe = Recipe(config, HydraConfig.get())
    source, extractor = recipe.built("corpus", Source), recipe.built("features", Extractor)
    allow = [*map(import_class, config.allow), *recipe.networks()]
    pruning = given(config, "beam", "max_active", "lattice_beam")
    Pruning(**pruning)  # refuses a bad value before any training
    init = load_model(config.init, allow=allow) if config.init else None
    code_checksums(init)  # checksum the user's source files before they can be edited
    stages = recipe.stages(init)
    running = plan(stages, init is not None)
    recipe.refuse_unused(running, init is not None)
    filled = with_defaults(recipe.config | {"stages": {name: recipe.config["stages"][name] for name in running}})
    # Flat keys, such as `leaves`, are added for programs that read the config.yaml of versions 0.1 and 0.2.
    for name, stage in running.items():
        filled["stages"][name] |= {key: getattr(stage, key) for key in moved_keys(type(stage)) if hasattr(stage, key)}
    is_aligner = isinstance([*running.values()][-1], TimingStage)
    _require_named_corpus(source, output_folder(config))
    with computing(config) as (resources, output):
        ranks, out = resources.ranks, output.folder
        if ranks.first:
            write_text(output.staged / CONFIG, HEADING + OmegaConf.to_yaml(filled))
        with listing_shards((source.train, source.dev, source.test) if isinstance(source, Custom) else (), ranks):
            corpus = ranks.from_first(lambda: _corpus(source, config, out))
        setting = config.device, config.backend, config.threads, ranks.size
        shared = SharedStages(Path(config.out, SHARED), setting) if sweeping() else None
        with _tensorboard(out / "tensorboard" if config.tensorboard and ranks.first else None) as watch:
            experiment = Experiment(
                corpus,
                stages,
                extractor,
                output,
                resources,
                init,
                # An aligner is not evaluated by default without corpus.lm, because its word error rate under a trigram
                # estimated from a few training sentences would mislead.
                (not is_aligner or corpus.lm is not None) if config.evaluate is None else config.evaluate,
                pruning,
                allow,
                watch,
                shared=shared,
            )
            metrics = experiment.run().metrics
        if ranks.first:
            Console(markup=False, highlight=False).print(_summary(metrics))
            print(f"The model is in {out / 'model'}, and the report in {out / REPORT}")
            if is_aligner:
                data = shlex.quote(source.train) if isinstance(source, Custom) else "DIR"
                print(f"To align with it:\n  ctxam align model={shlex.quote(str(out / MODEL))} data={data} out=aligned")
    return metrics["wer"].get("dev")
