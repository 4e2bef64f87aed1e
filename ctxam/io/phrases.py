"""Runs of aligned words, from which subtitles and training segments are cut."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ctxam.corpus.utterance import Utterance
from ctxam.hmm.words import Word
from ctxam.text.abbreviations import is_abbreviation

LONG_PAUSE = 1.0  # a pause of this many seconds ends a phrase
MARGIN = 0.15  # a phrase includes up to this many seconds of the pause on either side
LOOSE_END = re.compile(r"(?:[ \u00a0\u202f]?[?!:;»。、，！？…」』）”]+)*")  # punctuation that is no part of a token
LOOSE_START = re.compile(r"[«「『（“¿¡][ \u00a0\u202f]?$")
SENTENCE_END = re.compile(r"[.?!…。！？؟।][^\w,;:]*$")


class Phrase(NamedTuple):
    """Consecutive words of a `Run`. Its times are from the recording's start, and include a margin of pause."""

    utterance: Utterance
    start: float
    end: float
    words: list[Word]


class Run(NamedTuple):
    """Consecutive aligned words of one speaker, with no unspoken token or untranscribed speech among them."""

    utterance: Utterance
    speaker: str
    words: list[Word]  # with times from the start of the audio file
    first: int  # the number of the first word among those of its alignment
    earliest: float  # the times within which its phrases stay
    latest: float

    def _span(self, place: int) -> tuple[int, int]:
        return self.words[place].span or (0, 0)

    def text(self, first: int, end: int) -> str:
        """Return the words from `first` to `end` as they are written, with their punctuation."""
        text, start, stop = self.utterance.text or "", self._span(first)[0], self._span(end - 1)[1]
        opening, closing = LOOSE_START.search(text, max(start - 2, 0), start), LOOSE_END.match(text, stop)
        return " ".join(text[opening.start() if opening else start : closing.end() if closing else stop].split())

    def between(self, cut: int) -> str:
        """Return the characters of the transcript between the word `cut` and the word before it."""
        return (self.utterance.text or "")[self._span(cut - 1)[1] : self._span(cut)[0]]

    def pause(self, cut: int) -> float:
        """Return the seconds between the word `cut` and the word before it."""
        return self.words[cut].start - self.words[cut - 1].end

    def phrase(self, first: int, end: int) -> Phrase:
        """Return the phrase of the words from `first` to `end`."""
        start, stop = self.words[first].start, self.words[end - 1].end
        before = self.pause(first) / 2 if first else start - self.earliest
        after = self.pause(end) / 2 if end < len(self.words) else self.latest - stop
        times = start - min(before, MARGIN), stop + min(after, MARGIN)
        return Phrase(self.utterance, round(times[0], 3), round(times[1], 3), self.words[first:end])


def sentence_ends(run: Run) -> Iterator[int]:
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
