"""`ctxam decode`."""

import time
from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig

from ctxam.cli.session import computing, given, hearing, open_model
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.utterance import Skips
from ctxam.evaluation.sets import report_set
from ctxam.model.recognition import Recogniser
from ctxam.runtime.files import sweep, write_json
from ctxam.runtime.progress import log
from ctxam.search.decoder import Pruning
from ctxam.training.experiment import write_lists


def run(config: DictConfig) -> None:
    model, utterances, skips = open_model(config), read_utterances(config.data), Skips()
    weights = replace(model.weights, **given(config, "lm_weight", "word_penalty"))
    pruning = Pruning(**given(config, "beam", "max_active"), lattice_beam=0.0)
    with computing(config) as (resources, out):
        model, ranks, times = model.to(resources.device), resources.ranks, [time.perf_counter()]
        recogniser = Recogniser.for_language_model(model, Path(config.lm), resources)
        times.append(time.perf_counter())
        with hearing(config, model, utterances, resources, skips, out) as speech:
            times.append(time.perf_counter())
            lattices = recogniser.decode(speech, weights, pruning)
            times.append(time.perf_counter())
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
            write_lists(out, skips)
            sweep(out)
            log.info("Decoded %d of %d utterances into %s", result["utterances"], len(utterances), out / "hyp.txt")
        ranks.wait()
        skips.refuse_if_most(len(skips), len(utterances))
