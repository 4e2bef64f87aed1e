"""Scoring the recognition results of a whole data set, and writing them to files."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ctxam.corpus.utterance import Utterance
from ctxam.evaluation.errors import Errors, errors_by_utterance
from ctxam.evaluation.significance import interval
from ctxam.io.transcripts import write_transcripts
from ctxam.runtime.files import once_published
from ctxam.runtime.progress import log
from ctxam.search.beam_search import SearchStatistics
from ctxam.search.lattice import Weights
from ctxam.search.results import Transcription


def references_of(utterances: Sequence[Utterance]) -> dict[str, Sequence[str]]:
    """Return the words of each utterance that has a transcript, by utterance id."""
    return {utterance.id: utterance.words for utterance in utterances if utterance.words is not None}


def report_set(
    results: Mapping[str, Transcription], utterances: Sequence[Utterance], weights: Weights, out: Path
) -> dict[str, Any]:
    """Write `hyp.txt` to `out`, and `ref.txt` if there are transcripts, and return the set's metrics."""
    hypotheses = {name: result.words for name, result in results.items() if not result.failure}
    statistics = sum((result.statistics for result in results.values()), SearchStatistics())
    if statistics.unfinished:
        log.warning(
            "In %d utterances, the beam pruned every path that ends a sentence, so the result is the best unfinished "
            "path.",
            statistics.unfinished,
        )
    metrics: dict[str, Any] = {
        "utterances": len(hypotheses),
        **asdict(weights),
        "active_states": round(statistics.active / max(statistics.frames, 1), 1),
    }
    write_transcripts(out / "hyp.txt", hypotheses)
    if references := references_of(utterances):
        utterance_errors = errors_by_utterance(references, hypotheses)
        errors = sum(utterance_errors, Errors())
        log.info("%s: %s", once_published(out).name, errors)  # such as "dev: WER 31.23 % (6769 words: …)"
        metrics |= {
            "wer": round(errors.rate, 2),
            "interval": [round(rate, 2) for rate in interval(utterance_errors)],
            **asdict(errors),
        }
        write_transcripts(out / "ref.txt", references)
    return metrics
