"""`ctxam align`."""

from functools import partial
from itertools import chain
from pathlib import Path

from omegaconf import DictConfig

from ctxam.cli.pronouncing import Chosen, guesses
from ctxam.cli.session import computing, finish, given, read_data
from ctxam.corpus.usable import sayable, unknown_words
from ctxam.inference.aligner import Aligner, Alignment
from ctxam.inference.cutting import anchored_seconds
from ctxam.io.alignments import FORMATS, PICTURE, write_alignments
from ctxam.io.corrections import publish_alignments
from ctxam.io.lists import write_phone_map
from ctxam.model.model import Model
from ctxam.model.storage import fingerprint
from ctxam.runtime.errors import CtxamError, require, suggest
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources
from ctxam.text.tokens import tokenising_once


def _draw(out: Path, result: Alignment) -> None:
    from ctxam.report.pictures import draw_alignment

    if result.words:
        draw_alignment(out / PICTURE, result.utterance, result.words)
    else:
        log.warning("%s was not aligned, so it has no picture.", result.utterance.id)


def check_settings(config: DictConfig) -> None:
    """Refuse bad values of the keys that only `align` and its preview have."""
    require(config.beam is None or config.beam > 0, "beam must be positive.")
    for name in config.formats:
        require(name in FORMATS, f'There is no format "{name}". {suggest(name, FORMATS)}')
    require(config.clock in ("utterance", "recording"), "clock must be utterance or recording.")
    require("ctm" in config.formats or config.clock == "utterance", "clock= is that of CTM. Add ctm to formats=.")


def aligner_for(model: Model, config: DictConfig, resources: Resources | None = None) -> Aligner:
    """Return the aligner that the keys describe, for a `model` whose lexicon has its guesses already."""
    return Aligner(model, guess=False, resources=resources, **given(config, "beam", "refine", "anchor", "adapt"))


def require_picture(config: DictConfig, names: list[str]) -> None:
    if config.picture and config.picture not in names:
        raise CtxamError(f'{config.data} has no utterance "{config.picture}". Give an id such as {min(names)}.')


@tokenising_once()
def run(config: DictConfig) -> None:
    check_settings(config)
    chosen = Chosen.of(config)
    model = chosen.model
    with computing(config) as (resources, output):
        log.info("%s", chosen)
        utterances = read_data(config, resources, output)
        publish = partial(publish_alignments, output, {utterance.name for utterance in utterances}, fingerprint(model))
        names = [utterance.id for utterance in utterances]
        require_picture(config, names)
        spoken = sayable(utterances, anchored_seconds(config.anchor)).utterances
        guessed = guesses(model.lexicon, spoken, config.guess)
        model = model._with_entries(guessed).to(resources.device)
        unknown = unknown_words(spoken, model.lexicon)
        results = aligner_for(model, config, resources).align(utterances)
        ranks = resources.ranks
        write_alignments(output.staged, results, config.formats, config.clock == "recording", config.states, ranks)
        for result in results:
            if result.utterance.id == config.picture:
                _draw(output.staged, result)
        failures = list(chain(*ranks.to_first([result.failure for result in results if result.failure])))
        failed_pieces = list(chain(*ranks.to_first([piece for result in results for piece in result.failed_pieces])))
        (unspoken,) = ranks.total(sum(len(result.unspoken) for result in results if result.words))
        if ranks.first:
            write_phone_map(output.staged, model.lexicon)
            finish(output, publish, failures, len(names), unknown, guessed, failed_pieces)
            if unspoken:
                log.warning(
                    "%d words of the transcripts were not heard; see %s.", unspoken, output.folder / "unspoken.txt"
                )
            log.info("Aligned %d of %d utterances into %s", len(names) - len(failures), len(names), output.folder)
