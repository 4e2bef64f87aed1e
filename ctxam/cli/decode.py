"""`ctxam decode`."""

import time
from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig

from ctxam.cli.session import computing, finish, given, hearing, open_model, read_data
from ctxam.corpus.arpa import read_arpa
from ctxam.corpus.spelling import with_spelled_words
from ctxam.corpus.utterance import Skips
from ctxam.evaluation.sets import report_set
from ctxam.model.cutting import joined
from ctxam.model.recognition import Recogniser
from ctxam.model.rescoring import rescore_language
from ctxam.model.speech import Speech
from ctxam.runtime.errors import require
from ctxam.runtime.files import write_json, write_text
from ctxam.runtime.progress import log
from ctxam.runtime.ranks import Ranks
from ctxam.search.decoder import Decoded, Pruning
from ctxam.search.lattice import Lattice, Weights
from ctxam.search.outputs import ctm

RESCORED = 200
MAX_NBEST = 10_000


def _write_lines(path: Path, lines: list[tuple[str, str]] | None, ranks: Ranks) -> None:
    """All ranks' `lines`, in the order of their utterances. With none, an earlier run's file would mislead."""
    joined = sorted(ranks.join(lines or []), key=lambda line: line[0])
    if ranks.first and lines is None:
        path.unlink(missing_ok=True)
    elif ranks.first:
        write_text(path, (text for _, text in joined))


def _timed_lines(
    recogniser: Recogniser, speech: Speech, lattices: dict[str, Decoded], weights: Weights
) -> list[tuple[str, str]]:
    lines = []
    for utterance, words in recogniser.timed(speech, lattices, weights):
        if isinstance(words, str):
            log.warning("%s has no word times: %s", utterance.id, words)
        else:
            lines += [(utterance.whole, ctm(utterance.whole, [word], confidence)) for word, confidence in words]
    return lines


def run(config: DictConfig) -> None:
    require(config.nbest is None or 0 < config.nbest <= MAX_NBEST, f"nbest must be from 1 to {MAX_NBEST:,}.")
    model, skips = open_model(config), Skips()
    model = model.replace(lexicon=with_spelled_words(model.lexicon, Path(config.lm)))
    weights = replace(model.weights, **given(config, "lm_weight", "word_penalty"))
    pruning = Pruning(**given(config, "beam", "max_active", "lattice_beam"))
    if not (config.nbest or config.rescore or config.times or model.reach > 1):
        require(config.lattice_beam is None, "lattice_beam needs nbest=, rescore= or times=true.")
        pruning = replace(pruning, lattice_beam=0.0)
    larger = read_arpa(config.rescore) if config.rescore else None
    with computing(config) as (resources, out):
        utterances = read_data(config, resources, out)
        model, ranks, times = model.to(resources.device), resources.ranks, [time.perf_counter()]
        recogniser = Recogniser.for_language_model(model, Path(config.lm), resources)
        times.append(time.perf_counter())
        with hearing(config, model, utterances, resources, skips, out) as speech:
            times.append(time.perf_counter())
            lattices = recogniser.decode(speech, weights, pruning)
            if larger:
                lists = {
                    name: one.lattice.nbest(weights, max(config.nbest or 0, RESCORED)) for name, one in lattices.items()
                }
                rescored = rescore_language(lists, recogniser.graph.words, read_arpa(config.lm), larger)
                lattices = {name: one._replace(lattice=Lattice.of(rescored[name])) for name, one in lattices.items()}
            times.append(time.perf_counter())
            timed = _timed_lines(recogniser, speech, lattices, weights) if config.times else None
        lattices = joined(lattices)
        _write_lines(out / "words.ctm", timed, ranks)
        listed = config.nbest and [
            (
                name,
                " ".join(
                    [name, str(rank), f"{one.acoustic:.3f}", f"{one.language:.3f}", *recogniser.spell(one.words, True)]
                )
                + "\n",
            )
            for name, decoded in lattices.items()
            for rank, one in enumerate(decoded.lattice.nbest(weights, config.nbest), 1)
        ]
        _write_lines(out / "nbest.txt", listed, ranks)
        result = report_set(recogniser, lattices, utterances, weights, out, ranks)
        if ranks.first:
            seconds = {
                what: round(times[step + 1] - times[step], 2)
                for step, what in enumerate(("graph", "features", "decoding"))
            }
            name = Path(config.data).absolute().stem
            rates = {name: result["wer"]} if "wer" in result else {}
            write_json(
                out / "metrics.json", {"wer": rates, "seconds": seconds, "skipped": len(skips), "sets": {name: result}}
            )
            log.info("Decoded %d of %d utterances into %s", result["utterances"], len(utterances), out / "hyp.txt")
        finish(out, skips, len(utterances), ranks)
