"""Writing the lists of skipped utterances, unknown and guessed words, and substituted phones."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from ctxam.corpus.failures import Failure, by_utterance
from ctxam.runtime.files import once_published, write_text
from ctxam.runtime.progress import log
from ctxam.text.lexicon import Lexicon
from ctxam.text.phone_mapping import substitutes

LISTS = SKIPPED, UNKNOWN, GUESSED = "skipped.txt", "unknown_words.txt", "guessed_words.txt"
PHONE_MAP = "phone_map.txt"


def write_phone_map(out: Path, lexicon: Lexicon) -> None:
    """Write `phone_map.txt`, which lists the model's phones that replace labels of `lexicon`, if any are replaced."""
    if mapped := substitutes(lexicon):
        write_text(out / PHONE_MAP, (f"{label}\t{phones}\n" for label, phones in mapped.items()))
        log.info(
            "%d phone labels of the lexicon were mapped to the model's nearest phones; see %s.",
            len(mapped),
            once_published(out / PHONE_MAP),
        )


def write_lists(
    out: Path, failures: Iterable[Failure], unknown: Counter[str] | None = None, guessed: Lexicon | None = None
) -> None:
    """Write the lists of skipped utterances, unknown words and guessed pronunciations to files in `out`.

    A list is written even if it is empty, so that it replaces an earlier run's file. A list that is None is not
    written.
    """
    skipped = by_utterance(failures)
    write_text(out / SKIPPED, (f"{name}\t{skipped[name]}\n" for name in sorted(skipped)))
    if unknown is not None:
        write_text(out / UNKNOWN, (f"{word}\t{count}\n" for word, count in unknown.most_common()))
    if guessed is not None:
        write_text(out / GUESSED, (f"{word}\t{' '.join(variant.phones)}\n" for word, variant in guessed.entries()))
    if guessed:
        log.info("The pronunciations of %d words were guessed; see %s.", len(guessed), once_published(out / GUESSED))
    if skipped:
        log.warning("%d utterances were skipped; %s says why.", len(skipped), once_published(out / SKIPPED))
