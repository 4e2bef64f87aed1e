"""`ctxam export`."""

from pathlib import Path

import kaldiio
import numpy as np
from omegaconf import DictConfig

from ctxam.cli.session import computing, finish, open_model, read_data
from ctxam.corpus.usable import transcribed
from ctxam.features.store import FeatureStore
from ctxam.inference.aligner import transcribed_features, with_guesses
from ctxam.inference.scoring import running
from ctxam.inference.state_aligner import StateAligner
from ctxam.io.kaldi.exporting import KaldiForm
from ctxam.runtime.errors import require
from ctxam.runtime.files import atomic
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources
from ctxam.search.forced import WIDE_BEAM


def _write_alignments(form: KaldiForm, config: DictConfig, resources: Resources, out: Path) -> None:
    """With the features as the mixtures see them. A long recording's pieces are `ID-NUMBER`."""
    utterances = read_data(config, resources, out)
    usable = transcribed(utterances, form.model.lexicon)
    model = with_guesses(form.model, usable.utterances)
    store = FeatureStore.extract(usable.utterances, model.front_end.extractor, resources)
    failures = usable.failures + store.failures
    with (
        atomic(out / "ali.ark") as ids_file,
        atomic(out / "feats.ark") as features_file,
        ids_file.open("wb") as ids,
        features_file.open("wb") as features,
    ):
        for search in StateAligner(model, WIDE_BEAM).search(transcribed_features(model, store)):
            aligned = search.alignment()
            offsets = search.batch.offsets.cpu().numpy()
            paths = np.split(form.transition_ids(aligned), np.searchsorted(aligned.frames.cpu().numpy(), offsets[1:-1]))
            frames = np.split(search.batch.features.cpu().numpy(), offsets[1:-1])
            for row, utterance in enumerate(search.batch.utterances):
                if len(paths[row]):
                    kaldiio.save_ark(ids, {utterance.id.replace(" ", "-"): paths[row]})
                    kaldiio.save_ark(features, {utterance.id.replace(" ", "-"): frames[row]})
                else:
                    failures.append(search.failure(row))
    finish(out, failures, len(utterances))


def run(config: DictConfig) -> None:
    model = open_model(config)
    form = KaldiForm(model)
    with computing(config) as (resources, out), running(model.to(resources.device)):
        require(resources.ranks.size == 1, "`ctxam export` writes single archives. Run it in one process.")
        form.write(out)
        for name in "ali.ark", "feats.ark":
            (out / name).unlink(missing_ok=True)  # an earlier run's would now mislead
        if config.data:
            _write_alignments(form, config, resources, out)
        log.info("Exported into %s", out)
