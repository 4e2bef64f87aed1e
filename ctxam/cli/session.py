"""The set-up that the commands share.

It connects the distributed ranks, prepares the output folder and the log, and loads the model and the data.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from ctxam.cli.sweeps import job_overrides, sweeping
from ctxam.corpus.failures import Failure, refuse_if_most
from ctxam.corpus.layouts import read_utterances, require_data
from ctxam.corpus.layouts.sharded import listing_shards
from ctxam.corpus.utterance import Utterance
from ctxam.experiment.objects import import_class
from ctxam.inference.acoustic_model import AcousticModel, load_model
from ctxam.inference.lexicons import chosen_lexicon
from ctxam.io.kaldi.importing import import_model
from ctxam.io.kaldi.sources import is_foreign_model
from ctxam.io.lists import write_lists
from ctxam.kernels.select import select_backend
from ctxam.runtime.caches import caching_in, user_cache
from ctxam.runtime.cluster import join_job
from ctxam.runtime.errors import require, require_not_negative, require_positive, suggest, unless_none
from ctxam.runtime.files import PARTIAL
from ctxam.runtime.outputs import Output, writing_to
from ctxam.runtime.progress import log, reporting
from ctxam.runtime.resources import Resources, deterministic
from ctxam.search.beam_search import Pruning
from ctxam.search.lattice import Weights
from ctxam.text.lexicon import Lexicon
from ctxam.text.lexicon_files import read_lexicon

DEVICES = ("auto", "cpu", "cuda")


def given(config: DictConfig, *keys: str) -> dict[str, Any]:
    """Return a dict of the `keys` whose values in `config` are not None.

    When the dict is passed as keyword arguments, the unset keys keep the callee's defaults.
    """
    return {key: config[key] for key in keys if config[key] is not None}


def search_settings(config: DictConfig, *more: str) -> dict[str, Any]:
    """Return the decoder's weights and pruning limits that `config` sets, as keyword arguments.

    `more` names pruning keys to include besides `beam` and `max_active`. Bad values are refused here, before any
    decoding starts.
    """
    weights = given(config, "lm_weight", "word_penalty")
    pruning = given(config, "beam", "max_active", *more)
    Weights(**weights)
    Pruning(**pruning)
    return weights | pruning


def check_resources(config: DictConfig) -> None:
    """Refuse an unknown `device=`, or a `threads=` that is not positive."""
    require(config.device in DEVICES, f'There is no device "{config.device}". {suggest(config.device, DEVICES)}')
    require_positive(**unless_none(threads=config.threads))


def output_folder(config: DictConfig) -> Path:
    """Return the command's output folder, which is `out=`, or the current job's subfolder of `out=` in a sweep."""
    return Path(HydraConfig.get().runtime.output_dir if sweeping() else config.out)


@contextmanager
def computing(config: DictConfig) -> Iterator[tuple[Resources, Output]]:
    """Set up a command's job for the length of a `with` block, and yield the job's `Resources` and `Output`.

    The set-up joins the distributed ranks, locks the output folder and starts the log.
    """
    check_resources(config)
    require_not_negative(seed=config.seed)
    require(config.out, "out= needs a folder.")
    if config.get("data"):
        require_data(Path(config.data))  # refuse a bad data= before the output folder is created
    hydra, out = HydraConfig.get(), output_folder(config)
    with join_job(config.device, config.threads) as (ranks, device), ExitStack() as stack:
        if config.deterministic:
            stack.enter_context(deterministic())
        stack.enter_context(caching_in(Path(config.cache or user_cache())))
        backend = select_backend(config.backend, device)
        output = stack.enter_context(writing_to(out, hydra.job.name)) if ranks.first else Output(out)
        ranks.wait()
        stack.enter_context(reporting(out / f"{hydra.job.name}.log" if ranks.first else None))
        where = backend.name, device.type, torch.get_num_threads(), ranks.size
        log.info("Back end: %s, device: %s, threads: %d, ranks: %d", *where)
        if sweeping():
            log.info("Job %s: %s", hydra.job.num, " ".join(job_overrides()))
        if config.store:
            store = Path(config.store)
        elif "data" in config:  # the features are needed only until the command ends
            store = Path(stack.enter_context(TemporaryDirectory(prefix=PARTIAL, dir=out)))
        else:
            store = Path(config.out, "features")  # in a sweep, this is beside the jobs' folders
        yield Resources(device, config.backend, ranks, config.seed, user_cache(), store), output


def given_lexicon(config: DictConfig) -> Lexicon:
    """Read the file of `lexicon=`, in the text encoding of `encoding=`."""
    return read_lexicon(config.lexicon, encoding=config.encoding)


def named_model(config: DictConfig, name: str, lexicon: Lexicon | None) -> tuple[AcousticModel, Lexicon | None]:
    """Load the model that `name` gives as a path or a built-in name, and return it with any lexicon still to apply.

    For a ctxam model, the second result is the user's `lexicon`, unchanged. A model of the Montreal Forced Aligner or
    Kaldi is imported together with `lexicon`, so the second result is then None.
    """
    if is_foreign_model(Path(name)):
        remedy = "Add lexicon=FILE, or convert" if "lexicon" in config else "Convert"
        require(lexicon, f"{name} is a model of MFA or Kaldi, and has no lexicon. {remedy} it with `ctxam import`.")
        assert lexicon
        model, lexicon = import_model(Path(name), lexicon), None
    else:
        model = load_model(name, allow=map(import_class, config.allow))
    if config.get("threshold") is not None:
        model = model.agglomerate(config.threshold, config.hierarchy)
    require(
        config.get("threshold") is not None or not config.get("hierarchy"),
        "hierarchy= needs threshold= too, because the phone hierarchy is used only when threshold= rebuilds the "
        "model's back-off contexts.",
    )
    return model, lexicon


def open_model(config: DictConfig) -> AcousticModel:
    """Load `model=`, which is a model of ctxam, MFA or Kaldi, and give it the `lexicon=` if one is set."""
    require(
        config.get("lexicon") or not config.get("encoding"),
        "encoding= applies to the file of lexicon=. Give a lexicon, or remove encoding=.",
    )
    model, lexicon = named_model(config, config.model, given_lexicon(config) if config.get("lexicon") else None)
    return model._with_lexicon(chosen_lexicon(model, lexicon=lexicon))


def piped(config: DictConfig, out: Path) -> Path | None:
    """Return the folder for the audio that the piped shell commands of a Kaldi `wav.scp` produce.

    The result is None unless the user has allowed those commands to run, with `commands=true`.
    """
    return out / "piped" if config.commands else None


def utterances_in(config: DictConfig, piped: Path | None) -> list[Utterance]:
    """Read the utterances of `data=`, using `tiers=` and `language=` if the command has those keys.

    `piped` is the folder for the audio that the shell commands in a Kaldi `wav.scp` produce, or None if those commands
    may not run.
    """
    return read_utterances(config.data, piped, list(config.get("tiers") or ()), config.get("language"))


def read_data(config: DictConfig, resources: Resources, output: Output) -> list[Utterance]:
    """Read the utterances of `data=` on rank 0, and return them on every rank."""
    with listing_shards([config.data], resources.ranks):
        return resources.ranks.from_first(lambda: utterances_in(config, piped(config, output.folder)))


def finish(
    output: Output,
    publish: Callable[[], None],
    failures: list[Failure],
    total: int,
    unknown: Counter[str] | None = None,
    guessed: Lexicon | None = None,
    failed_pieces: Sequence[Failure] = (),
) -> None:
    """Write the lists of skipped utterances and unknown words, and call `publish` to move the results into place.

    Only rank 0 may call this function. If most of the `total` utterances were skipped, it raises a `CtxamError`, and an
    earlier run's results are not replaced.
    """
    try:
        refuse_if_most(failures, total)
        output.note_work()
    finally:
        if not output.is_protected:
            write_lists(output.staged, [*failures, *failed_pieces], unknown, guessed)
            publish()
