"""Which utterances and words can be used, and the lists of those that cannot."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ctxam.corpus.lexicon import Lexicon
from ctxam.corpus.utterance import Skips, Utterance, words_of
from ctxam.runtime.errors import require
from ctxam.runtime.files import write_text
from ctxam.runtime.progress import log

MAX_UNKNOWN_SHARE = 0.5


def transcribed(utterances: Sequence[Utterance], lexicon: Lexicon, skips: Skips) -> list[Utterance]:
    """The utterances that have words to align."""
    kept = []
    for utterance in utterances:
        if utterance.problem:
            skips.add(utterance.id, utterance.problem)
        elif utterance.words is None:
            skips.add(utterance.id, f"{utterance.where}: there is no transcript. Add one, or remove the audio.")
        elif not lexicon.spoken(utterance.words):
            skips.add(utterance.id, f"{utterance.where}: the transcript is empty. Fill it in, or remove the audio.")
        else:
            kept.append(utterance)
    return kept


def unknown_words(utterances: Sequence[Utterance], lexicon: Lexicon) -> Counter[str]:
    """Count the words that the lexicon lacks, and stop if they are most of the speech."""
    words = Counter(lexicon.spoken(words_of(utterances)))
    unknown = Counter({word: count for word, count in words.items() if lexicon.spelling(word) is None})
    share, commonest = unknown.total() / max(words.total(), 1), " ".join(word for word, _ in unknown.most_common(8))
    require(
        share <= MAX_UNKNOWN_SHARE,
        f"The lexicon lacks {share:.0%} of the words, such as: {commonest}. Give one that has them.",
    )
    if unknown:
        log.info("The lexicon lacks %.1f %% of the words, which count as garbage; see unknown_words.txt.", 100 * share)
    return unknown


def warn_of_unseen_phones(utterances: Sequence[Utterance], lexicon: Lexicon) -> None:
    words = set(words_of(utterances))
    used = {phone for word in words for variant in lexicon.pronounce(word) for phone in variant.phones}
    if unseen := [phone for phone in lexicon.phones if phone not in used]:
        log.warning(
            "These phones never occur in training, so their models are only average speech: %s", " ".join(unseen)
        )


def write_lists(out: Path, skips: Skips, unknown: Counter[str] | None = None, guessed: Lexicon | None = None) -> None:
    """List the skipped utterances and the unknown and guessed words, even if none, so no stale list survives."""
    write_text(out / "skipped.txt", str(skips))
    if unknown is not None:
        write_text(out / "unknown_words.txt", (f"{word}\t{count}\n" for word, count in unknown.most_common()))
    if guessed is not None:
        write_text(out / "guessed_words.txt", (f"{word}\t{' '.join(one.phones)}\n" for word, one in guessed.entries()))
    if guessed:
        log.info("The pronunciations of %d words were guessed; see %s.", len(guessed), out / "guessed_words.txt")
    if skips:
        log.warning("%d utterances were skipped; %s says why.", len(skips), out / "skipped.txt")
