"""The hashes by which versions 0.1 and 0.2 identified checkpoints, which are computed only to find old checkpoints.

Those versions hashed a stage's module and the `repr` of its settings, which were not nested. `RELEASED_STAGES` lists
the module and the settings of each stage as they were then.
"""

from collections.abc import Iterable, Iterator
from dataclasses import fields
from functools import partial
from os.path import isfile
from pathlib import Path
from typing import Any

from ctxam.features.extractor import Extractor
from ctxam.runtime.files import digest, file_digest
from ctxam.runtime.fingerprints import settings_as_text
from ctxam.runtime.released import is_built_in
from ctxam.runtime.settings import defaults_of, is_as_released, stable_repr
from ctxam.training.released import CRITERIA, RELEASED_STAGES, moved_keys, released_name
from ctxam.training.sets import DataSets
from ctxam.training.stage import Stage

# Version 0.2 left these keys out of the hash while they had these values. Fields declared `added` need no entry.
_ADDED = {"time_masking": 0.0, "band_masking": 0.0, "gain": 0.0, "encoder_rate": 0.02}


def _flat_settings(stage: Stage, paths: list[str]) -> Iterator[tuple[str, Any]]:
    """Yield the name and value of each of a stage's settings, as versions 0.1 and 0.2 of ctxam would hash them.

    `paths` are the current dotted names of the settings that those versions had. Each is yielded under its old,
    unnested name, such as `leaves` for `tying.leaves`. Settings that were added later come last.
    """
    parts = {path.partition(".")[0] for path in paths if "." in path}
    own = [setting.name for setting in fields(stage) if setting.name not in {*parts, *moved_keys(type(stage))}]
    for part, _, key in (path.rpartition(".") for path in dict.fromkeys([*paths, *own])):
        owner = getattr(stage, part) if part else stage
        setting, value = getattr(owner, "__dataclass_fields__", {}).get(key), getattr(stage, key, None)
        if key == "criterion":
            value = next((name for name, kind in CRITERIA.items() if repr(value) == repr(partial(kind))), value)
        as_released = bool(part) and key in _ADDED and value == _ADDED[key]
        if not (as_released or (setting and (not setting.repr or is_as_released(owner, setting)))):
            yield key, value
    for part in sorted(parts):
        usual, present = settings_as_text(part, defaults_of(stage)[part]), settings_as_text(part, getattr(stage, part))
        yield from ((path, text) for path, text in present.items() if path not in paths and text != usual.get(path))


def stage_key(before: str, stage: Stage) -> str:
    """Return the checkpoint hash that versions 0.1 and 0.2 of ctxam gave `stage`.

    `before` is the hash of the data and the preceding stages. The result also covers the content of any file that a
    setting names.
    """
    kind = type(stage)
    module, paths = RELEASED_STAGES.get(released_name(kind), ("", ""))
    module = f"ctxam.training.stages.{module}" if module and is_built_in(kind) else kind.__module__
    settings = list(_flat_settings(stage, paths.split()))
    files = [file_digest(Path(value)) for _, value in settings if isinstance(value, str) and isfile(value)]
    text = f"{kind.__qualname__}({', '.join(f'{key}={stable_repr(value)}' for key, value in settings)})"
    return digest(before, module, text.encode(), files)


def _set_key(sets: DataSets, name: str, extractor: Extractor) -> tuple[str, list[Any]]:
    """Return the audio fingerprint and the transcripts of the set `name`, which is `train` or `dev`."""
    transcripts = [(utterance.id, utterance.words) for utterance in getattr(sets.corpus, name)]
    return sets.store(name, extractor).released_fingerprint, transcripts


def stage_keys(sets: DataSets, extractor: Extractor, stages: Iterable[Stage], start: str | None) -> Iterator[str]:
    """Yield the checkpoint hash that versions 0.1 and 0.2 gave each of `stages`.

    `start` is the fingerprint of the initial model, if there is one.
    """
    corpus = sets.corpus
    data = *_set_key(sets, "train", extractor), str(corpus.lexicon), sorted(corpus.groups.items())
    key = digest(*data, sets.resources.seed, start)
    for stage in stages:
        if stage.needs_dev:
            key = digest(key, *_set_key(sets, "dev", extractor), corpus.lm and file_digest(corpus.lm))
        yield (key := stage_key(key, stage))
