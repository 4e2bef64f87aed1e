"""`ctxam check`."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from omegaconf import DictConfig

from ctxam.corpus.checks import examine, missing_words, phone_counts
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.lexicon import read_lexicon
from ctxam.corpus.spelling import guess, spelled
from ctxam.corpus.usable import transcribed
from ctxam.corpus.utterance import Skips, words_of
from ctxam.runtime.threads import parallel_map

RARE = 10  # occurrences of a phone


def _section(title: str, lines: Sequence[str]) -> None:
    print(f"\n{title}: {len(lines) or 'none'}", *lines, sep="\n  ")


def run(config: DictConfig) -> None:
    skips, bad_lines = Skips(), list[str]()
    with TemporaryDirectory() as scratch:
        utterances = read_utterances(config.data, Path(scratch) if config.commands else None)
        given = read_lexicon(config.lexicon, bad_lines) if config.lexicon else spelled(words_of(utterances))
        guessed = guess(given, words_of(utterances))
        lexicon = given | guessed
        worded = transcribed(utterances, lexicon, skips)
        results = list(zip(worded, parallel_map(lambda one: examine(one, lexicon), worded), strict=True))
    skips.update((utterance.id, found.problem) for utterance, found in results if found.problem)
    usable, heard = [one for one, found in results if not found.problem], [one for _, one in results if not one.problem]
    seconds, rates = [one.seconds for one in heard], Counter(one.rate for one in heard).most_common()
    print(f"{len(usable)} of {len(utterances)} utterances can be used: {sum(seconds) / 3600:.2f} hours, ", end="")
    print(f"{len({one.speaker for one in usable})} speakers, {len(list(words_of(usable)))} words")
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
    _section("Utterances that will be used, but deserve a look", [one.doubt for one in heard if one.doubt])
    _section("Utterances that will be skipped", [f"{name}: {reason}" for name, reason in sorted(skips.reasons.items())])
    skips.refuse_if_most(len(skips), len(utterances))
