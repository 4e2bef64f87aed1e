"""`ctxam phones`."""

from dataclasses import asdict, replace
from pathlib import Path

from omegaconf import DictConfig

from ctxam.cli.session import computing, finish, given, hearing, open_model, read_data
from ctxam.corpus.kneser_ney import estimate_ngrams
from ctxam.corpus.lexicon import Lexicon
from ctxam.corpus.transcripts import write_transcripts
from ctxam.corpus.utterance import Skips
from ctxam.evaluation.errors import Errors, count_edits
from ctxam.evaluation.phones import folded, phone_rates, read_folding, read_phones
from ctxam.model.cutting import joined
from ctxam.model.recognition import Recogniser
from ctxam.runtime.errors import require
from ctxam.runtime.files import write_json
from ctxam.runtime.progress import log
from ctxam.search.decoder import Pruning
from ctxam.search.graph import DecodingGraph
from ctxam.search.lattice import Weights

WEIGHTS = Weights(lm_weight=8.0, word_penalty=0.0)
PRUNING = Pruning(beam=8.0, max_active=1000, lattice_beam=0.0)


def run(config: DictConfig) -> None:
    model, skips = open_model(config), Skips()
    folding, references = read_folding(config.fold), read_phones(Path(config.ref)) if config.ref else {}
    weights = replace(WEIGHTS, **given(config, "lm_weight", "word_penalty"))
    pruning, ngrams = (
        replace(PRUNING, **given(config, "beam", "max_active")),
        estimate_ngrams(read_phones(Path(config.bigram)).values(), 2),
    )
    with computing(config) as (resources, out):
        utterances = read_data(config, resources, out)
        shared = references.keys() & {one.id for one in utterances}
        require(shared or not references, f"{config.ref} has no utterance of {config.data}.")
        model, ranks = (
            model.replace(lexicon=Lexicon.of_phones(model.hmms.phones.symbols[2:])).to(resources.device),
            resources.ranks,
        )
        window = model.hmms.tying.window
        anywhere = window.position or not window.cross_word
        recogniser = Recogniser(
            model, DecodingGraph.build(model.lexicon, ngrams, model.hmms.phones, window.reach, anywhere)
        )
        with hearing(config, model, utterances, resources, skips, out) as speech:
            lattices = joined(recogniser.decode(speech, weights, pruning))
        found = dict(
            ranks.join([(name, folded(recogniser.words(one, weights), folding)) for name, one in lattices.items()])
        )
        if ranks.first:
            metrics = {"utterances": len(found), **asdict(weights), "skipped": len(skips)}
            if references:
                scored = [one.id for one in utterances if one.id in references]
                if unscored := [one.id for one in utterances if one.id not in references]:
                    log.warning(
                        "%d utterances have no reference, and are not scored: %s", len(unscored), " ".join(unscored)
                    )
                errors = sum(
                    (count_edits(folded(references[name], folding), found.get(name, [])) for name in scored), Errors()
                )
                metrics |= {"phones": errors.words, **phone_rates(errors)}
                log.info("%s", ", ".join(f"{name} {rate:.2f} %" for name, rate in phone_rates(errors).items()))
            write_transcripts(out / "hyp.txt", found)
            write_json(out / "metrics.json", metrics)
        finish(out, skips, len(utterances), ranks)
