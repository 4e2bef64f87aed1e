"""What the computing commands share: their ranks, their output folder, their log, and their model and data."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from ctxam.cli.objects import import_class
from ctxam.corpus.layouts import read_utterances, require_data
from ctxam.corpus.lexicon import Lexicon, read_lexicon
from ctxam.corpus.usable import write_lists
from ctxam.corpus.utterance import Skips, Utterance, whole_of
from ctxam.features.store import FeatureStore, survey
from ctxam.kernels.select import select_backend
from ctxam.model.acoustic import AcousticModel
from ctxam.model.cutting import along_transcripts, at_silences
from ctxam.model.speech import Speech, batch_frames
from ctxam.model.storage import load_model
from ctxam.runtime.cluster import join_job
from ctxam.runtime.errors import require, suggest
from ctxam.runtime.files import PARTIAL, claim, sweep, user_cache
from ctxam.runtime.progress import log, reporting
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.resources import Resources

DEVICES = ("auto", "cpu", "cuda")


def given(config: DictConfig, *keys: str) -> dict[str, Any]:
    """Those of `keys` that are set, so that the others keep the defaults of the class that they are for."""
    return {key: config[key] for key in keys if config[key] is not None}


@contextmanager
def computing(config: DictConfig) -> Iterator[tuple[Resources, Path]]:
    """Join the job, claim its output folder and start its log."""
    require(config.device in DEVICES, f'There is no device "{config.device}". {suggest(config.device, DEVICES)}')
    require(config.threads is None or config.threads > 0, "threads must be positive.")
    require(config.seed >= 0, "seed must not be negative.")
    require(config.out, "out= needs a folder.")
    if "data" in config:
        require_data(Path(config.data))  # before out= is made
    hydra = HydraConfig.get()
    out = Path(hydra.runtime.output_dir if hydra.mode == RunMode.MULTIRUN else config.out)
    with join_job(config.device, config.threads) as (ranks, device), ExitStack() as stack:
        backend = select_backend(config.backend, device)
        if ranks.first:
            stack.enter_context(claim(out, hydra.job.name))
        ranks.wait()
        stack.enter_context(reporting(out / f"{hydra.job.name}.log" if ranks.first else None))
        where = backend.name, device.type, torch.get_num_threads(), ranks.size
        log.info("Back end: %s, device: %s, threads: %d, ranks: %d", *where)
        yield Resources(device, config.backend, ranks, config.seed, Path(config.cache or user_cache())), out


def open_model(config: DictConfig) -> AcousticModel:
    model = load_model(config.model, allow=map(import_class, config.allow))
    if config.get("threshold") is not None:
        model = model.agglomerate(config.threshold, config.hierarchy)
    require(config.get("threshold") is not None or not config.get("hierarchy"), "hierarchy= needs threshold= too.")
    if config.get("lexicon"):
        lexicon = read_lexicon(config.lexicon)
        foreign = set(lexicon.phones) - set(model.hmms.phones.symbols)
        stressed = any(phone[-1] in "012" for phone in model.hmms.phones.symbols)
        model = model.replace(lexicon=lexicon.unstressed() if foreign and not stressed else lexicon)
    return model


def piped(config: DictConfig, out: Path) -> Path | None:
    """Where the audio that a `wav.scp` makes with commands goes, if they may run."""
    return out / "piped" if config.commands else None


def read_data(config: DictConfig, resources: Resources, out: Path) -> list[Utterance]:
    return resources.ranks.from_first(lambda: read_utterances(config.data, piped(config, out)))


@contextmanager
def hearing(
    config: DictConfig, model: AcousticModel, utterances: list[Utterance], resources: Resources, skips: Skips,
    out: Path, transcribed: bool = False,
) -> Iterator[Speech]:  # fmt: skip
    """The utterances' features, which are kept afterwards only if there is a `store`. Long ones come in pieces."""
    with TemporaryDirectory(prefix=PARTIAL, dir=out) as scratch:
        extractor, folder = model.front_end.extractor, Path(config.store or scratch)
        store = FeatureStore(survey(utterances, extractor, resources, skips), extractor, resources, skips, folder)
        yield Speech(along_transcripts(store, model) if transcribed else at_silences(store), frames=batch_frames(model))


def finish(
    out: Path,
    skips: Skips,
    total: int,
    ranks: Ranks,
    unknown: Counter[str] | None = None,
    guessed: Lexicon | None = None,
) -> None:
    """List what was skipped, and fail if that was most of the `total` utterances. Pieces of long ones do not count."""
    if ranks.first:
        write_lists(out, skips, unknown, guessed)
        sweep(out)
    ranks.wait()
    skips.refuse_if_most(sum(whole_of(name) == name for name in skips.reasons), total)
