"""`ctxam align`."""

from itertools import chain
from pathlib import Path

from omegaconf import DictConfig

from ctxam.cli.session import computing, finish, open_model, read_data
from ctxam.corpus.usable import unknown_words
from ctxam.corpus.utterance import words_of
from ctxam.inference.aligner import Aligner, Alignment
from ctxam.io.alignments import write_alignments
from ctxam.runtime.errors import CtxamError, require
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
    model = open_model(config)
    with computing(config) as (resources, out):
        utterances = read_data(config, resources, out)
        names = [utterance.id for utterance in utterances]
        if config.picture and config.picture not in names:
            raise CtxamError(f'{config.data} has no utterance "{config.picture}". Give an id such as {min(names)}.')
        guessed = guess_pronunciations(model.lexicon, words_of(utterances) if config.guess else ())
        model = model.replace(lexicon=model.lexicon | guessed).to(resources.device)
        unknown = unknown_words(utterances, model.lexicon)
        results = Aligner(model, beam=config.beam, guess=False, refine=config.refine, resources=resources).align(
            utterances
        )
        ranks = resources.ranks
        write_alignments(out, results, config.states, ranks)
        for result in results:
            if result.utterance.id == config.picture:
                _draw(out, result)
        failures = list(chain(*ranks.to_first([result.failure for result in results if result.failure])))
        failed_pieces = list(chain(*ranks.to_first([piece for result in results for piece in result.failed_pieces])))
        if ranks.first:
            log.info("Aligned %d of %d utterances into %s", len(names) - len(failures), len(names), out)
            finish(out, failures, len(names), unknown, guessed, failed_pieces)
