"""`ctxam align`."""

from itertools import chain
from pathlib import Path

from omegaconf import DictConfig

from ctxam.cli.session import computing, finish, given, open_model, read_data
from ctxam.corpus.usable import unknown_words
from ctxam.corpus.utterance import possible_words
from ctxam.inference.aligner import Aligner, Alignment
from ctxam.io.alignments import FORMATS, write_alignments
from ctxam.runtime.errors import CtxamError, require, suggest
from ctxam.runtime.progress import log
from ctxam.text.letter_to_sound import guess_pronunciations


def _draw(out: Path, result: Alignment) -> None:
    from ctxam.report.pictures import draw_alignment

    if result.words:
        draw_alignment(out / "picture.png", result.utterance, result.words)
    else:
        log.warning("%s was not aligned, so it has no picture.", result.utterance.id)


def run(config: DictConfig) -> None:
    require(config.beam is None or config.beam > 0, "beam must be positive.")
    for name in config.formats:
        require(name in FORMATS, f'There is no format "{name}". {suggest(name, FORMATS)}')
    require(config.clock in ("utterance", "recording"), "clock must be utterance or recording.")
    require("ctm" in config.formats or config.clock == "utterance", "clock= is that of CTM. Add ctm to formats=.")
    model = open_model(config)
    with computing(config) as (resources, out):
        utterances = read_data(config, resources, out)
        names = [utterance.id for utterance in utterances]
        if config.picture and config.picture not in names:
            raise CtxamError(f'{config.data} has no utterance "{config.picture}". Give an id such as {min(names)}.')
        guessed = guess_pronunciations(model.lexicon, possible_words(utterances, model.lexicon) if config.guess else ())
        model = model.replace(lexicon=model.lexicon | guessed).to(resources.device)
        unknown = unknown_words(utterances, model.lexicon)
        settings = given(config, "beam", "refine", "anchor")
        results = Aligner(model, guess=False, resources=resources, **settings).align(utterances)
        ranks = resources.ranks
        write_alignments(out, results, config.formats, config.clock == "recording", config.states, ranks)
        for result in results:
            if result.utterance.id == config.picture:
                _draw(out, result)
        failures = list(chain(*ranks.to_first([result.failure for result in results if result.failure])))
        failed_pieces = list(chain(*ranks.to_first([piece for result in results for piece in result.failed_pieces])))
        (unspoken,) = ranks.total(sum(len(result.unspoken) for result in results if result.words))
        if unspoken and ranks.first:
            log.warning("%d words of the transcripts were not heard; see %s.", unspoken, out / "unspoken.txt")
        if ranks.first:
            log.info("Aligned %d of %d utterances into %s", len(names) - len(failures), len(names), out)
            finish(out, failures, len(names), unknown, guessed, failed_pieces)
