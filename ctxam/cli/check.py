"""`ctxam check`, which previews `ctxam align` and reports problems in the data without writing anything."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from omegaconf import DictConfig

from ctxam.cli.align import aligner_for, check_settings, require_picture
from ctxam.cli.pronouncing import ChosenModel, guesses
from ctxam.cli.session import check_resources, utterances_in
from ctxam.corpus.checks import UtteranceCheck, check_utterance, missing_words, phone_counts
from ctxam.corpus.failures import refuse_if_most
from ctxam.corpus.usable import unknown_words, with_transcripts, without_overlong_transcripts
from ctxam.corpus.utterance import Utterance, words_of
from ctxam.inference.cutting import anchored_seconds
from ctxam.inference.lexicons import built_in_phones_fit
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.progress import log
from ctxam.runtime.threads import parallel_map
from ctxam.text.languages import Language, script_of
from ctxam.text.lexicon import Lexicon
from ctxam.text.lexicon_files import read_lexicon
from ctxam.text.phone_mapping import substitutes

RARE = 10  # a phone with fewer occurrences than this is reported as rare


def _section(title: str, lines: Sequence[str]) -> None:
    print(f"\n{title}: {len(lines) or 'none'}", *lines, sep="\n  ")


def _print_sizes(usable: Sequence[Utterance], examined: Sequence[UtteranceCheck], total: int, lexicon: Lexicon) -> None:
    seconds = [result.seconds for result in examined]
    rates = Counter(result.rate for result in examined).most_common()
    print(f"{len(usable)} of {total} utterances can be used: {sum(seconds) / 3600:.2f} hours, ", end="")
    print(f"{len({utterance.speaker for utterance in usable})} speakers, {len(list(words_of(usable, lexicon)))} words")
    print(f"Lengths: {min(seconds, default=0):.2f} to {max(seconds, default=0):.2f} s")
    print("Sample rates:", ", ".join(f"{f'{rate} Hz' if rate else 'features'} ({count})" for rate, count in rates))


def _print_pronunciations(usable: Sequence[Utterance], given: Lexicon, lexicon: Lexicon) -> None:
    """Print the unknown words of the `usable` utterances, the phones that are replaced, and the rare phones.

    A word is unknown if the lexicon `given` lacks it. A phone is replaced by the model's nearest phones if the model
    lacks it. `lexicon` is `given` with the guessed pronunciations added, and uses the model's phones.
    """
    written = lexicon.written
    print(f"Lexicon: {len(given)} words, {len(given.phones)} phones")
    if given.rule_language:
        source = Language(given.rule_language).source(script_of("".join(words_of(usable, given))))
        print(f"Other words are pronounced by {source}")
    unknown = [
        f"{count:6} {word}  ({' '.join(written.pronounce(word)[0].phones)})  {place}"
        for word, count, place in missing_words(usable, given)
    ]
    _section("Unknown words, with the phones that they will get", unknown)
    if mapped := substitutes(lexicon):
        _section("Labels that take the model's nearest phones", [f"{label}  ({mapped[label]})" for label in mapped])
    rare = sorted((count, phone) for phone, count in phone_counts(usable, written).items() if count < RARE)
    _section(f"Phones said under {RARE} times", [f"{count:6} {phone}" for count, phone in rare])


def run(config: DictConfig) -> None:
    """Print the size of `data=`, its unknown words and rare phones, and the utterances that have problems."""
    check_settings(config)
    check_resources(config)
    bad_lines: list[str] = []
    given = read_lexicon(config.lexicon, bad_lines, config.encoding) if config.lexicon else None
    chosen = None
    if given is None or config.model or built_in_phones_fit(given):
        chosen = ChosenModel.of(config, given)
        aligner_for(chosen.model, config)  # called only to refuse the settings that `ctxam align` refuses
        print(chosen)
        given = chosen.model.lexicon.written
    else:
        require(
            not (config.language or config.words or config.stress),
            "The keys language=, words= and stress= need a model, but no built-in model has the lexicon's phones. "
            "Add model=.",
        )
        print("No built-in model has the lexicon's phones, so this is what training will see. To align, add model=.")
    with TemporaryDirectory() as scratch:
        utterances = utterances_in(config, Path(scratch) if config.commands else None)
        require_picture(config, [utterance.id for utterance in utterances])
        longest = anchored_seconds(config.anchor)
        spoken, failures = without_overlong_transcripts(utterances, longest)
        guessed = guesses(given, spoken, config.guess)
        lexicon = chosen.model._with_entries(guessed).lexicon if chosen else given | guessed
        worded, wordless = with_transcripts(spoken, lexicon)
        results = list(
            zip(worded, parallel_map(lambda one: check_utterance(one, lexicon, longest), worded), strict=True)
        )
    failures += [*wordless, *(examined.failure for _, examined in results if examined.failure)]
    usable = [utterance for utterance, examined in results if not examined.failure]
    readable = [examined for _, examined in results if not examined.failure]
    _print_sizes(usable, readable, len(utterances), lexicon)
    _print_pronunciations(usable, given, lexicon)
    _section("Lines of the lexicon that must be corrected", bad_lines)
    _section("Utterances that will be used, but deserve a look", [result.doubt for result in readable if result.doubt])
    _section("Utterances that will be skipped", sorted(f"{failure.utterance}: {failure}" for failure in failures))
    if config.out:
        print(f"\n`ctxam align` would write {', '.join(config.formats)} into {config.out}. Nothing was written.")
    refuse_if_most(failures, len(utterances))
    try:
        unknown_words(spoken, lexicon)
    except CtxamError as refusal:
        log.warning("`ctxam align` would refuse this data. %s", refusal)
