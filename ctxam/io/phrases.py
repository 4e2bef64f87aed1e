"""Sequences of consecutive aligned words, from which subtitles and training segments are cut."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ctxam.corpus.utterance import Utterance
from ctxam.hmm.words import Word
from ctxam.text.abbreviations import is_abbreviation

LONG_PAUSE = 1.0  # a pause of this many seconds ends a phrase
MARGIN = 0.15  # a phrase includes up to this many seconds of the pause on either side
# This matches closing punctuation that follows a word but is not part of its token.
LOOSE_END = re.compile(r"(?:[ \u00a0\u202f]?[?!:;»。、，！？…」』）”]+)*")
LOOSE_START = re.compile(r"[«「『（“¿¡][ \u00a0\u202f]?$")
SENTENCE_END = re.compile(r"[.?!…。！？؟।][^\w,;:]*$")


class Phrase(NamedTuple):
    """A group of consecutive aligned words, with its `start` and `end` in seconds from the recording's start.

    The times include up to `MARGIN` seconds of the pause on either side of the words.
    """

    utterance: Utterance
    start: float
    end: float
    words: list[Word]


class WordRun(NamedTuple):
    """Consecutive aligned words of one speaker, with no unspoken token or untranscribed speech among them."""

    utterance: Utterance
    speaker: str
    words: list[Word]  # with times from the start of the audio file
    first: int  # the index of the first word in the utterance's alignment
    earliest: float  # Phrases cut from these words must stay between `earliest` and `latest`, in seconds.
    latest: float

    def _span(self, place: int) -> tuple[int, int]:
        return self.words[place].span or (0, 0)

    def text(self, first: int, end: int) -> str:
        """Return the transcript's text, with punctuation, of the words from index `first` up to `end` (exclusive)."""
        text, start, stop = self.utterance.text or "", self._span(first)[0], self._span(end - 1)[1]
        opening, closing = LOOSE_START.search(text, max(start - 2, 0), start), LOOSE_END.match(text, stop)
        return " ".join(text[opening.start() if opening else start : closing.end() if closing else stop].split())

    def between(self, cut: int) -> str:
        """Return the transcript's characters between the word at index `cut` and the preceding word."""
        return (self.utterance.text or "")[self._span(cut - 1)[1] : self._span(cut)[0]]

    def pause(self, cut: int) -> float:
        """Return the length in seconds of the pause before the word at index `cut`."""
        return self.words[cut].start - self.words[cut - 1].end

    def phrase(self, first: int, end: int) -> Phrase:
        """Return the words from index `first` up to `end` (exclusive) as a `Phrase`.

        The phrase's times include up to `MARGIN` seconds of the pause on either side.
        """
        start, stop = self.words[first].start, self.words[end - 1].end
        before = self.pause(first) / 2 if first else start - self.earliest
        after = self.pause(end) / 2 if end < len(self.words) else self.latest - stop
        times = start - min(before, MARGIN), stop + min(after, MARGIN)
        return Phrase(self.utterance, round(times[0], 3), round(times[1], 3), self.words[first:end])


def sentence_starts(run: WordRun) -> Iterator[int]:
    """Yield the index of each word of `run`, apart from the first word, that begins a sentence."""
    is_in_small_letters = run.text(0, len(run.words)).islower()
    for cut in range(1, len(run.words)):
        last, following = run.text(cut - 1, cut), run.words[cut].text.lstrip("\"'“‘(")
        # A lower-case letter continues the sentence, unless the text has no capitals and the speaker pauses.
        has_pause = run.pause(cut) > MARGIN
        may_begin = not following[:1].islower() or (has_pause and is_in_small_letters)
        is_paragraph = has_pause and run.between(cut).count("\n") > 1
        if is_paragraph or (may_begin and SENTENCE_END.search(last) and not is_abbreviation(last)):
            yield cut
