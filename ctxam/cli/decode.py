"""`ctxam decode`, which recognises the words in speech."""

from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from ctxam.cli.session import computing, finish, open_model, read_data, search_settings
from ctxam.corpus.utterance import Utterance
from ctxam.evaluation.sets import report_set
from ctxam.inference.recogniser import Recogniser
from ctxam.io.decodings import write_nbest, write_timed_words
from ctxam.runtime.errors import require, require_setting
from ctxam.runtime.files import write_json
from ctxam.runtime.outputs import Output
from ctxam.runtime.progress import log
from ctxam.search.language import is_large
from ctxam.search.results import MAX_NBEST, Transcription

RESULTS = "hyp.txt", "ref.txt", "metrics.json", "words.ctm", "nbest.txt"


def _report(
    config: DictConfig,
    output: Output,
    utterances: list[Utterance],
    transcriptions: list[Transcription],
    recogniser: Recogniser,
) -> dict[str, Any]:
    results = {utterance.id: result for utterance, result in zip(utterances, transcriptions, strict=True)}
    failures = [result.failure for result in transcriptions if result.failure]
    out = output.staged
    metrics = report_set(results, utterances, recogniser.weights, out)
    if config.times:
        write_timed_words(out / "words.ctm", results)
    if config.nbest:
        write_nbest(out / "nbest.txt", results)
    name = Path(config.data).absolute().stem
    summary = {
        "wer": {name: metrics["wer"]} if "wer" in metrics else {},
        "seconds": recogniser.stopwatch.rounded(),
        "skipped": len(failures),
        "sets": {name: metrics},
    }
    write_json(out / "metrics.json", summary)
    finish(output, partial(output.replace_results, RESULTS), failures, len(utterances))
    log.info("Decoded %d of %d utterances into %s", metrics["utterances"], len(utterances), output.folder / "hyp.txt")
    return metrics


def run(config: DictConfig) -> float | None:
    """Decode `data=`, and write the results into `out=`.

    The result is the WER in per cent, for a Hydra sweeper to minimise, or None if there are no reference transcripts.
    """
    require_setting(
        config.nbest is None or 1 <= config.nbest <= MAX_NBEST, "nbest", config.nbest, f"from 1 to {MAX_NBEST:,}"
    )
    model = open_model(config)
    settings = search_settings(config, "lattice_beam")
    needs_lattices = (
        config.nbest or config.rescore or config.times or model.context_width > 1 or is_large(Path(config.lm))
    )
    require(
        needs_lattices or config.lattice_beam is None,
        "lattice_beam needs nbest=, rescore= or times=true, because this command makes no lattices without them.",
    )
    with computing(config) as (resources, output):
        utterances = read_data(config, resources, output)
        recogniser = Recogniser(
            model.to(resources.device), config.lm, rescore=config.rescore, resources=resources, **settings
        )
        transcriptions = recogniser.transcribe(utterances, config.nbest or 0, config.times)
        metrics = resources.ranks.from_first(lambda: _report(config, output, utterances, transcriptions, recogniser))
    return metrics.get("wer")
