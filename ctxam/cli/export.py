"""`ctxam export`, which writes a GMM-HMM model in Kaldi's formats."""

from functools import partial

import numpy as np
from omegaconf import DictConfig

from ctxam.cli.session import computing, finish, open_model, read_data
from ctxam.corpus.archives import write_integers, write_matrix
from ctxam.corpus.usable import with_transcripts
from ctxam.features.store import FeatureStore
from ctxam.inference.aligner import transcribed_features, with_guesses
from ctxam.inference.scoring import for_inference
from ctxam.inference.state_aligner import StateAligner
from ctxam.io.kaldi.exporting import KaldiForm
from ctxam.runtime.errors import require
from ctxam.runtime.files import atomic
from ctxam.runtime.outputs import Output
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources
from ctxam.search.forced import WIDE_BEAM

OPTIONAL = "final.alimdl", "ali.ark", "feats.ark", "skipped.txt"  # the files that an export may or may not have


def _write_alignments(form: KaldiForm, config: DictConfig, resources: Resources, output: Output) -> None:
    """Align `data=`, and write the transition ids to `ali.ark` and the features to `feats.ark`.

    The features are those that the Gaussian mixtures score. The pieces of a long recording are named `ID-NUMBER`.
    """
    utterances = read_data(config, resources, output)
    usable = with_transcripts(utterances, form.model.lexicon)
    model = with_guesses(form.model, usable.utterances)
    store = FeatureStore.extract(usable.utterances, model.front_end.extractor, resources)
    failures = usable.failures + store.failures
    keys: set[str] = set()
    ids_in_use = {utterance.id for utterance in utterances}
    with (
        atomic(output.staged / "ali.ark") as ids_file,
        atomic(output.staged / "feats.ark") as features_file,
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
                    key = "-".join(utterance.id.split())
                    while key in keys or (key != utterance.id and key in ids_in_use):
                        key += "~"
                    keys.add(key)
                    write_integers(ids, key, paths[row])
                    write_matrix(features, key, frames[row])
                else:
                    failures.append(search.failure(row))
    finish(output, partial(output.replace_results, OPTIONAL), failures, len(utterances))


def run(config: DictConfig) -> None:
    """Export the model into `out=`, with alignments and features if `data=` is given."""
    model = open_model(config)
    form = KaldiForm(model)
    with computing(config) as (resources, output), for_inference(model.to(resources.device)):
        require(
            resources.ranks.size == 1,
            "`ctxam export` cannot divide its Kaldi archives among several ranks. Run it in one process.",
        )
        form.write(output.staged)
        if config.data:
            _write_alignments(form, config, resources, output)
        else:
            output.note_work()
            output.replace_results(OPTIONAL)
        log.info("Exported into %s", output.folder)
