"""`ctxam align`."""

from functools import partial
from itertools import chain
from pathlib import Path

from omegaconf import DictConfig

from ctxam.cli.session import computing, finish, given, open_model, read_data
from ctxam.corpus.usable import sayable, unknown_words
from ctxam.corpus.utterance import possible_words
from ctxam.inference.aligner import Aligner, Alignment
from ctxam.inference.cutting import anchored_seconds
from ctxam.io.alignments import FORMATS, PICTURE, write_alignments
from ctxam.io.corrections import publish_alignments
from ctxam.model.storage import fingerprint
from ctxam.runtime.errors import CtxamError, require, suggest
from ctxam.runtime.progress import log
from ctxam.text.letter_to_sound import guess_pronunciations
from ctxam.text.tokens import tokenising_once


def _draw(out: Path, result: Alignment) -> None:
    from ctxam.report.pictures import draw_alignment

    if result.words:
        draw_alignment(out / PICTURE, result.utterance, result.words)
    else:
        log.warning("%s was not aligned, so it has no picture.", result.utterance.id)


@tokenising_once()
def run(config: DictConfig) -> None:
    require(config.beam is None or config.beam > 0, "beam must be positive.")
    for name in config.formats:
        require(name in FORMATS, f'There is no format "{name}". {suggest(name, FORMATS)}')
    require(config.clock in ("utterance", "recording"), "clock must be utterance or recording.")
    require("ctm" in config.formats or config.clock == "utterance", "clock= is that of CTM. Add ctm to formats=.")
    model = open_model(config)
    with computing(config) as (resources, output):
        utterances = read_data(config, resources, output)
        publish = partial(publish_alignments, output, {utterance.name for utterance in utterances}, fingerprint(model))
        names = [utterance.id for utterance in utterances]
        if config.picture and config.picture not in names:
            raise CtxamError(f'{config.data} has no utterance "{config.picture}". Give an id such as {min(names)}.')
        spoken = sayable(utterances, anchored_seconds(config.anchor)).utterances
        guessed = guess_pronunciations(model.lexicon, possible_words(spoken, model.lexicon) if config.guess else ())
        model = model.replace(lexicon=model.lexicon | guessed).to(resources.device)
        unknown = unknown_words(spoken, model.lexicon)
        settings = given(config, "beam", "refine", "anchor")
        results = Aligner(model, guess=False, resources=resources, **settings).align(utterances)
        ranks = resources.ranks
        write_alignments(output.staged, results, config.formats, config.clock == "recording", config.states, ranks)
        for result in results:
            if result.utterance.id == config.picture:
                _draw(output.staged, result)
        failures = list(chain(*ranks.to_first([result.failure for result in results if result.failure])))
        failed_pieces = list(chain(*ranks.to_first([piece for result in results for piece in result.failed_pieces])))
        (unspoken,) = ranks.total(sum(len(result.unspoken) for result in results if result.words))
        if ranks.first:
            finish(output, publish, failures, len(names), unknown, guessed, failed_pieces)
            if unspoken:
                log.warning(
                    "%d words of the transcripts were not heard; see %s.", unspoken, output.folder / "unspoken.txt"
                )
            log.info("Aligned %d of %d utterances into %s", len(names) - len(failures), len(names), output.folder)
