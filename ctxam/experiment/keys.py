"""The key of a training stage: a hash of its settings, its data, the user's code and the preceding stage's key.

A checkpoint is reused only if its key matches. Its record (`stage.json`) lists these inputs by name, so a run that
cannot reuse the checkpoint can say which input changed.
"""

from collections.abc import Iterator, Mapping

from ctxam.experiment import released_keys
from ctxam.features.chunks import VERSION
from ctxam.features.extractor import Extractor
from ctxam.model.model import Model
from ctxam.model.storage import code_of_model, fingerprint
from ctxam.runtime.files import digest, file_digest
from ctxam.runtime.fingerprints import code_checksums, settings_as_text
from ctxam.training.sets import DataSets
from ctxam.training.stage import Stage
from ctxam.training.state import Record

# The names of inputs are hashed into the keys, so they must not change. An input whose name has a space is a checksum.
BEFORE, CODE, STAGE = "the stage before", "the code of ", "stage"
Inputs = dict[str, str]


def key_of(record: Record) -> str:
    """Return the key of the checkpoint that `record` describes, which is the hash of its stage's inputs.

    A record from ctxam 0.1 or 0.2 lists no inputs, so the key that is stored in that record is returned.
    """
    return digest(sorted(record.inputs.items())) if record.inputs else record.key


def changes(earlier: Inputs, now: Inputs) -> list[str]:
    """Describe how a stage's inputs changed between two runs, giving each setting's old and new value.

    A change in the key of the preceding stage is not listed.
    """
    names = [name for name in earlier | now if earlier.get(name) != now.get(name) and name != BEFORE]
    if (BEFORE in earlier) != (BEFORE in now):
        return ["the order of the stages, or init="]
    if STAGE in names:  # every other setting then differs too
        names = [name for name in names if not name.startswith(f"{STAGE}.")]

    def shown(name: str) -> str:
        old, new = (inputs.get(name, "its default") for inputs in (earlier, now))
        return name if " " in name else f"{name.removeprefix(f'{STAGE}.')} from {old} to {new}"

    return list(map(shown, names))


def _code(checksums: Mapping[str, str]) -> Inputs:
    return {CODE + name: checksum for name, checksum in checksums.items()}


def _speech(sets: DataSets, name: str, title: str, extractor: Extractor) -> Inputs:
    transcripts = [(utterance.id, utterance.words) for utterance in getattr(sets.corpus, name)]
    return {
        f"the {title} audio or its speakers": sets.store(name, extractor).audio_checksum,
        f"the {title} transcripts or their ids": digest(transcripts),
    }


def empty_records(
    sets: DataSets, extractor: Extractor, stages: Mapping[str, Stage], model: Model | None
) -> Iterator[Record]:
    """Yield for each of `stages` a `Record` with no progress yet, which lists the inputs that the stage depends on.

    The inputs are the stage's settings and checksums of its data and code. `model` is the initial model, if any.
    """
    corpus, start = sets.corpus, fingerprint(model) if model else None
    inputs = {
        **_speech(sets, "train", "training", extractor),
        "the lexicon": digest(str(corpus.lexicon)),
        "the speakers' groups": digest(sorted(corpus.groups.items())),
        "the model given as init=": str(start),
        "how ctxam computes features": str(VERSION),
        "seed": str(sets.resources.seed),
        **settings_as_text("features", extractor),
        **_code(code_checksums(extractor) | (code_of_model(model) if model else {})),
    }
    if sets.corrected:
        inputs["the corrected boundaries"] = digest(sorted(sets.corrected.items()))
    if corpus.lexicon.orthography:
        inputs["language"] = corpus.lexicon.orthography.language
    released = released_keys.stage_keys(sets, extractor, stages.values(), start)
    for stage, key in zip(stages.values(), released, strict=True):
        inputs |= settings_as_text(STAGE, stage) | _code(code_checksums(stage))
        if stage.needs_dev:
            inputs |= _speech(sets, "dev", "development", extractor)
            inputs["the language model"] = str(corpus.lm and file_digest(corpus.lm))
        record = Record(key, inputs=inputs)
        inputs = {BEFORE: key_of(record)}
        yield record
