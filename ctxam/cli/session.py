"""What the computing commands share: their ranks, their output folder, their log, and their model and data."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from ctxam.cli.objects import import_class
from ctxam.corpus.lexicon import read_lexicon
from ctxam.corpus.utterance import Skips, Utterance
from ctxam.features.store import FeatureStore, survey
from ctxam.kernels.select import select_backend
from ctxam.model.acoustic import AcousticModel
from ctxam.model.speech import Speech
from ctxam.model.storage import load_model
from ctxam.runtime.cluster import join_job
from ctxam.runtime.errors import require, suggest
from ctxam.runtime.files import claim, user_cache
from ctxam.runtime.progress import log, reporting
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
    return model.replace(lexicon=read_lexicon(config.lexicon)) if config.get("lexicon") else model


def hear(
    model: AcousticModel, utterances: list[Utterance], resources: Resources, skips: Skips, scratch: Path
) -> Speech:
    """The utterances' features, kept in `scratch`."""
    recordings = survey(utterances, resources, skips)
    return Speech(FeatureStore(recordings, model.front_end.extractor, resources, skips, scratch))
