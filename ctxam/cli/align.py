"""`ctxam align`, which finds the start and end time of each word and phone."""

from collections import Counter
from functools import partial
from itertools import chain
from operator import itemgetter
from pathlib import Path

from omegaconf import DictConfig

from ctxam.cli.pronouncing import ChosenModel, guesses
from ctxam.cli.session import computing, finish, given, read_data
from ctxam.corpus.usable import unknown_words, without_overlong_transcripts
from ctxam.inference.aligner import Aligner, Alignment
from ctxam.inference.cutting import anchored_seconds
from ctxam.inference.doubts import Doubt
from ctxam.io.alignments import DOUBTFUL, FORMATS, PICTURE, write_alignments
from ctxam.io.corrections import publish_alignments
from ctxam.io.data_sets import DROPPED, SEGMENT_WRITERS, SegmentCounts
from ctxam.io.lists import write_phone_map
from ctxam.io.segments import Selection
from ctxam.model.model import Model
from ctxam.model.storage import fingerprint
from ctxam.runtime.errors import CtxamError, require, require_positive, require_setting, suggest, unless_none
from ctxam.runtime.progress import log
from ctxam.runtime.resources import Resources
from ctxam.text.tokens import caching_tokens

SELECTION = "min_score", "min_seconds", "max_seconds"
LISTED_DOUBTS = 10


def _draw(out: Path, result: Alignment) -> None:
    from ctxam.report.pictures import draw_alignment

    if result.words:
        draw_alignment(out / PICTURE, result.utterance, result.words)
    else:
        log.warning("%s was not aligned, so the spectrogram that picture= asks for was not drawn.", result.utterance.id)


def check_settings(config: DictConfig) -> None:
    """Refuse bad values of the keys that only `ctxam align` and `ctxam check` have."""
    require_positive(**unless_none(beam=config.beam))
    for name in config.formats:
        require(name in FORMATS, f'There is no format "{name}". {suggest(name, FORMATS)}')
    require_setting(config.clock in ("utterance", "recording"), "clock", config.clock, "utterance or recording")
    require(
        "ctm" in config.formats or config.clock == "utterance", "clock= affects only CTM files. Add ctm to formats=."
    )
    for key in given(config, *SELECTION):
        require(
            set(config.formats) & set(SEGMENT_WRITERS),
            f"{key}= affects only the formats that cut the aligned speech into training segments. "
            f"Add one of {', '.join(SEGMENT_WRITERS)} to formats=.",
        )
    Selection(**given(config, *SELECTION))


def _report_segments(kept: SegmentCounts, out: Path) -> None:
    share = kept.words / max(kept.words + kept.dropped, 1)
    log.info("%d training segments were written, which hold %.1f %% of the words.", kept.segments, 100 * share)
    if kept.dropped:
        log.warning("%d words were left out of the training segments; %s says why.", kept.dropped, out / DROPPED)


def _report_doubts(doubts: list[tuple[str, Doubt]], total: int, out: Path) -> None:
    if doubts:
        lines = [f"\n  {name}: {doubt}" for name, doubt in sorted(doubts, key=itemgetter(0))[:LISTED_DOUBTS]]
        causes = Counter(doubt.cause for _, doubt in doubts).most_common()
        summary = (
            f" ({', '.join(f'{count} {cause}' for cause, count in causes)})" if len(doubts) > LISTED_DOUBTS else ""
        )
        log.warning(
            "The alignments of %d of %d utterances fit the audio badly, so their times may be wrong%s. See %s, or "
            "listen with `ctxam view`.%s",
            *(len(doubts), total, summary, out / DOUBTFUL, "".join(lines)),
        )


def aligner_for(model: Model, config: DictConfig, resources: Resources | None = None) -> Aligner:
    """Return the aligner that `config` describes. The lexicon of `model` must already hold any guessed words."""
    return Aligner(model, guess=False, resources=resources, **given(config, "beam", "refine", "anchor", "adapt"))


def require_picture(config: DictConfig, names: list[str]) -> None:
    """Raise a `CtxamError` if `picture=`, the utterance to draw, is set but is not among the utterance ids `names`."""
    if config.picture and config.picture not in names:
        raise CtxamError(f'{config.data} has no utterance "{config.picture}". Give an id such as {min(names)}.')


@caching_tokens()
def run(config: DictConfig) -> None:
    """Align `data=`, and write the alignments and the lists of problems into `out=`."""
    check_settings(config)
    chosen = ChosenModel.of(config)
    model = chosen.model
    with computing(config) as (resources, output):
        log.info("%s", chosen)
        utterances = read_data(config, resources, output)
        selection, recordings = Selection(**given(config, *SELECTION)), {utterance.name for utterance in utterances}
        publish = partial(publish_alignments, output, recordings, fingerprint(model), repr(selection))
        names = [utterance.id for utterance in utterances]
        require_picture(config, names)
        require(
            not ({"kaldi", "lhotse"} & set(config.formats) and any(utterance.member for utterance in utterances)),
            f"{config.data} has its audio inside shards (Parquet or tar files), where a Kaldi folder or a Lhotse "
            "manifest cannot point to it. Use formats=[clips], which writes the audio of each segment.",
        )
        spoken = without_overlong_transcripts(utterances, anchored_seconds(config.anchor)).utterances
        guessed = guesses(model.lexicon, spoken, config.guess)
        model = model._with_entries(guessed).to(resources.device)
        unknown = unknown_words(spoken, model.lexicon)
        results = aligner_for(model, config, resources).align(utterances)
        ranks = resources.ranks
        by_recording = config.clock == "recording"
        kept = write_alignments(output.staged, results, config.formats, by_recording, config.states, selection, ranks)
        for result in results:
            if result.utterance.id == config.picture:
                _draw(output.staged, result)
        failures = list(chain(*ranks.to_first([result.failure for result in results if result.failure])))
        failed_pieces = list(chain(*ranks.to_first([piece for result in results for piece in result.failed_pieces])))
        (unspoken,) = ranks.total(sum(len(result.missing) for result in results if result.words))
        doubts = list(chain(*ranks.to_first([(one.utterance.id, one.doubt) for one in results if one.doubt])))
        if ranks.first:
            write_phone_map(output.staged, model.lexicon)
            finish(output, publish, failures, len(names), unknown, guessed, failed_pieces)
            if unspoken:
                log.warning(
                    "%d words of the transcripts were not found in the audio; see %s.",
                    unspoken,
                    output.folder / "unspoken.txt",
                )
            if kept:
                _report_segments(kept, output.folder)
            log.info("Aligned %d of %d utterances into %s", len(names) - len(failures), len(names), output.folder)
            _report_doubts(doubts, len(names), output.folder)
