"""`ctxam.train`, which runs a whole experiment from Python."""

import copy
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from ctxam.corpus.corpora import corpus_of
from ctxam.corpus.utterance import Utterance, checked_utterances
from ctxam.experiment.experiment import Experiment
from ctxam.experiment.runner import plan
from ctxam.features.extractor import Extractor
from ctxam.features.mel import MFCC
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.runtime.errors import CtxamError, require, require_setting, require_type, suggest
from ctxam.runtime.fingerprints import code_checksums
from ctxam.runtime.outputs import writing_to
from ctxam.runtime.progress import reporting
from ctxam.runtime.resources import Resources, pick_device
from ctxam.runtime.settings import is_part, with_changes
from ctxam.text.lexicon_files import LexiconSource, as_lexicon
from ctxam.text.tokens import caching_tokens
from ctxam.training.released import moved_keys
from ctxam.training.stage import Stage
from ctxam.training.stages.tied import TiedStage
from ctxam.tying.method import TyingMethod
from ctxam.tying.top_down import DecisionTrees

Stages = Sequence[Stage] | Mapping[str, Stage]


def _named(stages: Stages) -> dict[str, Stage]:
    """Return the stages by name. Stages in a list are named after their classes, such as `flat_start` and `tree`.

    A name that is already taken gets the stage's position in the list, counted from 1, as in `tree_3`.
    """
    require_type("stages", stages, list | tuple | Mapping, "a list of stages, or a mapping from names to stages")
    for stage in stages.values() if isinstance(stages, Mapping) else stages:
        require_type("Each of stages", stage, Stage, "a stage, such as ctxam.training.stages.FlatStart()")
    if isinstance(stages, Mapping):
        return {str(name): stage for name, stage in stages.items()}
    named: dict[str, Stage] = {}
    for number, stage in enumerate(stages, 1):
        name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(stage).__name__).lower().removesuffix("_stage")
        named[f"{name}_{number}" if name in named else name] = stage
    return named


def _changed(stages: dict[str, Stage], settings: Mapping[str, Mapping[str, Any]]) -> dict[str, Stage]:
    accepted = 'a mapping such as {"triphone": {"tying": {"leaves": 500}}}'
    require_type("settings", settings, Mapping, accepted)
    for name, changes in settings.items():
        require(name in stages, f'The experiment has no stage "{name}". {suggest(str(name), stages)}')
        require_type(f'settings["{name}"]', changes, Mapping, "a mapping from keys to values")
        keys = [setting.name for setting in fields(stages[name])] + list(moved_keys(type(stages[name])))
        for key in changes:
            require(key in keys, f'Stage {name} has no key "{key}". {suggest(str(key), keys)}')
    return {name: _with_settings(stage, settings.get(name, {})) for name, stage in stages.items()}


def _with_settings(stage: Stage, changes: Mapping[str, Any]) -> Stage:
    """Return a copy of `stage` with the settings in `changes`.

    A mapping for nested settings, such as `{"tying": {"leaves": 500}}`, is applied to the stage's current nested
    settings, and not to their defaults.
    """
    if isinstance(stage, TiedStage) and isinstance(changes.get("tying"), TyingMethod):
        stage = copy.copy(stage)
        if stage.contexts.position == isinstance(stage.tying, DecisionTrees):  # the old tying method implied this value
            stage.contexts = replace(stage.contexts, position=None)
    parts = {key: getattr(stage, key) for key, value in changes.items() if isinstance(value, Mapping)}
    return replace(
        stage, **{**changes, **{key: with_changes(part, changes[key]) for key, part in parts.items() if is_part(part)}}
    )


def _device(device: str | torch.device) -> torch.device:
    require_type("device", device, str | torch.device, '"auto", "cpu", "cuda" or a torch.device')
    if device in ("auto", "cpu", "cuda"):
        return pick_device(str(device))
    require(re.fullmatch(r"cpu|cuda(:\d+)?", str(device)), f'There is no device "{device}". Use auto, cpu or cuda.')
    return pick_device(torch.device(device).type, torch.device(device).index or 0)


@caching_tokens()
def train(
    utterances: Iterable[Utterance],
    lexicon: LexiconSource | None = None,
    *,
    experiment: str | None = None,
    stages: Stages | None = None,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    features: Extractor | None = None,
    init: AcousticModel | None = None,
    dev: Iterable[Utterance] = (),
    lm: str | Path | None = None,
    out: str | Path | None = None,
    device: str | torch.device = "auto",
    seed: int = 0,
    allow: Sequence[type] = (),
    config_dir: str | Path | None = None,
    overrides: Sequence[str] = (),
) -> AcousticModel:
    """Train an acoustic model on transcribed utterances, as the command `ctxam train` does.

    Args:
        utterances: The training utterances, each with a transcript and with audio as a file or as samples. An utterance
            that cannot be used is skipped and named in a warning.
        lexicon: The pronunciations, as a file or a mapping, as for `TranscriptGraphs`. Pronunciations are guessed for
            words that it lacks. By default, the lexicon of `init` is used, or else the letters are the phones.
        experiment: The name of the experiment to run: a built-in one such as `sat`, or one in `config_dir`. The default
            is `triphone`.
        stages: The stages to run in place of an experiment, as a list or as a mapping from names to stages.
        settings: New values for keys of the stages, by stage name, such as `{"triphone": {"tying": {"leaves": 500}}}`.
        features: The feature extractor. By default, the experiment's extractor is used, or `MFCC()` with `stages`.
            With `init`, that model's extractor is used, and `features` must not be given.
        init: A trained model to continue from, in place of the flat start. The model itself is not changed.
        dev: The development utterances, on which the language-model weight and the word penalty are tuned. If `lm` is
            given without `dev`, some training utterances are held out. With neither, the model is not evaluated, and
            utterances are held out only if a stage needs a development set.
        lm: The path of an ARPA language model for decoding the development set. If `dev` is given without `lm`, a
            trigram is estimated from the training text.
        out: A folder for the checkpoints, the model and the report. Repeating the call resumes from the checkpoints. By
            default, a temporary folder is used and then deleted.
        device: The device to train on: `auto` (a GPU if there is one), `cpu`, `cuda` or a `torch.device`.
        seed: The random seed for choosing subsets, splitting Gaussians and training networks. It must be at least 0.
        allow: Your own classes, such as networks, that the models in the checkpoints use. A checkpoint that uses a
            class that is not allowed cannot be loaded.
        config_dir: A folder with your own config groups, such as `experiment/` and `network/`.
        overrides: Command-line overrides for the experiment, such as `network@stages.chain.network=mlp`.

    Returns:
        The trained model, on the CPU and in evaluation mode.

    Raises:
        CtxamError: If an argument is invalid, if arguments exclude each other (such as `experiment` and `stages`, or
            `features` and `init`), or if most of the utterances cannot be used.

    Examples:
        >>> takes = [ctxam.Utterance(str(number), "take1.wav", text="see the moon") for number in range(3)]
        >>> stages = [ctxam.training.stages.FlatStart(iterations=2, soft_iterations=1)]
        >>> ctxam.train(takes, {"see": "S IY", "the": "DH AH", "moon": "M UW N"}, stages=stages).scorer.num_emissions
        31
    """
    utterances = checked_utterances(utterances)
    require(utterances, "There are no utterances to train on.")
    require_type("experiment", experiment, str | None, "a name, such as triphone or sat")
    require_type("features", features, Extractor | None, "one of ctxam.features, such as MFCC()")
    require_type("init", init, AcousticModel | None, "a ctxam.AcousticModel, as ctxam.load_model gives")
    require_type("lm", lm, str | os.PathLike | None, "the path of an ARPA file")
    require_type("out", out, str | os.PathLike | None, "the path of a folder")
    require_type("allow", allow, list | tuple, "a list of classes")
    require_setting(isinstance(seed, int) and seed >= 0, "seed", seed, "a whole number that is not negative")
    require(experiment is None or stages is None, "Give experiment or stages, not both.")
    require(
        features is None or init is None,
        "features has no effect with init, since that model has its own feature extractor. Remove features or init.",
    )
    require_type("config_dir", config_dir, str | os.PathLike | None, "the path of a folder")
    require_type("overrides", overrides, list | tuple, 'a list such as ["stages.sat.iterations=2"]')
    require(
        stages is None or not (config_dir or overrides),
        "config_dir and overrides need an experiment, not stages. Remove them, or give experiment in place of stages.",
    )
    if stages is None:
        from ctxam.experiment.recipes import recipe  # nothing else in the library needs Hydra

        named = recipe(experiment or "triphone", config_dir, overrides)
        for key in named.typed:
            require(not (features and key.startswith("features")), f"Give features or the override {key}, not both.")
        stages, features = named.stages(init, list(settings or ())), features or named.built("features", Extractor)
        # Hydra's partials have their own repr, which would not match the checkpoint keys of versions 0.1 and 0.2.
        for stage in stages.values():
            vars(stage).update(
                {key: with_changes(one, {}) for key, one in vars(stage).items() if isinstance(one, partial)}
            )
        named.refuse_unused(plan(stages, init is not None), init is not None)
    chosen = _changed(_named(stages), {} if settings is None else settings)
    for name in (settings or {}).keys() - plan(chosen, init is not None).keys():
        raise CtxamError(f"The settings of {name} have no effect with init, which replaces that stage. Remove them.")
    code_checksums([chosen, features, init])  # checksum the user's source files before they can be edited
    words = as_lexicon(lexicon) if lexicon is not None else init.lexicon if init else None
    corpus = replace(corpus_of(utterances, words, Path(lm) if lm else None), dev=checked_utterances(dev, "dev"))
    resources = Resources(_device(device), seed=seed, store=Path(out, "features") if out else None)
    with ExitStack() as stack:
        folder = Path(out or stack.enter_context(TemporaryDirectory()))
        output = stack.enter_context(writing_to(folder, "train"))
        stack.enter_context(reporting(folder / "train.log"))
        # The caller may be in the middle of a training step, or of an evaluation.
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.autocast(resources.device.type, enabled=False))
        run = Experiment(
            corpus,
            chosen,
            features or MFCC(),
            output,
            resources,
            copy.deepcopy(init),
            evaluate=bool(corpus.dev or lm),
            allow=allow,
            report=bool(out),
        )
        return run.run().model.cpu().eval()
