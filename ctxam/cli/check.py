"""`ctxam check`."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from omegaconf import DictConfig

from ctxam.corpus.checks import examine, missing_words, phone_counts
from ctxam.corpus.failures import refuse_if_most
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.usable import transcribed
from ctxam.corpus.utterance import words_of
from ctxam.runtime.errors import require
from ctxam.runtime.threads import parallel_map
from ctxam.text.letter_to_sound import grapheme_lexicon, guess_pronunciations
from ctxam.text.lexicon import read_lexicon

RARE = 10  # occurrences of a phone


def _section(title: str, lines: Sequence[str]) -> None:
    print(f"\n{title}: {len(lines) or 'none'}", *lines, sep="\n  ")


def run(config: DictConfig) -> None:
    require(config.lexicon or not config.encoding, "encoding= is that of lexicon=. Give one, or remove it.")
    bad_lines: list[str] = []
    with TemporaryDirectory() as scratch:
        utterances = read_utterances(config.data, Path(scratch) if config.commands else None)
        given = (
            read_lexicon(config.lexicon, bad_lines, config.encoding)
            if config.lexicon
            else grapheme_lexicon(words_of(utterances))
        )
        guessed = guess_pronunciations(given, words_of(utterances, given))
        lexicon = given | guessed
        worded, failures = transcribed(utterances, lexicon)
        results = list(zip(worded, parallel_map(lambda utterance: examine(utterance, lexicon), worded), strict=True))
    failures += [examined.failure for _, examined in results if examined.failure]
    usable = [utterance for utterance, examined in results if not examined.failure]
    readable = [examined for _, examined in results if not examined.failure]
    seconds = [result.seconds for result in readable]
    rates = Counter(result.rate for result in readable).most_common()
    print(f"{len(usable)} of {len(utterances)} utterances can be used: {sum(seconds) / 3600:.2f} hours, ", end="")
    print(f"{len({utterance.speaker for utterance in usable})} speakers, {len(list(words_of(usable, lexicon)))} words")
    print(f"Lengths: {min(seconds, default=0):.2f} to {max(seconds, default=0):.2f} s")
    print("Sample rates:", ", ".join(f"{f'{rate} Hz' if rate else 'features'} ({count})" for rate, count in rates))
    print(f"Lexicon: {len(given)} words, {len(given.phones)} {'phones' if config.lexicon else 'letters as phones'}")
    unknown = [
        f"{count:6} {word}  ({' '.join(lexicon.pronounce(word)[0].phones)})  {place}"
        for word, count, place in missing_words(usable, given)
    ]
    _section("Unknown words, with the phones that they will get", unknown)
    rare = sorted((count, phone) for phone, count in phone_counts(usable, lexicon).items() if count < RARE)
    _section(f"Phones said under {RARE} times", [f"{count:6} {phone}" for count, phone in rare])
    _section("Lines of the lexicon that must be corrected", bad_lines)
    _section("Utterances that will be used, but deserve a look", [result.doubt for result in readable if result.doubt])
    _section("Utterances that will be skipped", sorted(f"{failure.utterance}: {failure}" for failure in failures))
    refuse_if_most(failures, len(utterances))
