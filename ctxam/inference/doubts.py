"""Judging whether an alignment can be trusted, and naming the likely cause if it cannot."""

import math
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from ctxam.corpus.audio import read_audio
from ctxam.corpus.utterance import Utterance
from ctxam.features.sounds import is_clipped, is_music
from ctxam.inference.fit import Fit
from ctxam.runtime.errors import CtxamError

UNHEARD_WORDS, UNHEARD_SHARE = 3, 0.1
EXCERPT_SECONDS = 20.0  # at most this much audio is examined for the cause


class Cause(StrEnum):
    """Why an alignment is doubtful."""

    TEXT = "another text"
    LANGUAGE = "another language"
    UNTRANSCRIBED = "speech with no text"
    UNSPOKEN = "text with no speech"
    MUSIC = "music"
    CLIPPING = "clipping"


@dataclass(frozen=True)
class Doubt:
    """A reason to check an alignment by ear.

    Attributes:
        cause: The likely cause, which is a string: `another text`, `another language`, `speech with no text`,
            `text with no speech`, `music` or `clipping`.
        finding: A sentence that gives the evidence, such as how many of the words were not heard.
        start: The start of the worst-fitting stretch, in seconds from the start of the audio file.
        end: The end of the worst-fitting stretch, in seconds from the start of the audio file.
    """

    cause: Cause
    finding: str
    start: float
    end: float

    def __str__(self) -> str:
        return f"{self.cause}: {self.finding}"


class WordCounts(NamedTuple):
    """The numbers of a transcript's words that were aligned and that were missed.

    Tokens that need not be spoken, such as a speaker's label or a time stamp, are not counted as missed.
    """

    timed: int
    missing: int

    @property
    def lacks_many(self) -> bool:
        """Whether more words are missing than the few errors that are normal in a long transcript."""
        total = self.timed + self.missing
        usual = max(UNHEARD_WORDS, min(UNHEARD_SHARE * total, 2 * math.sqrt(total)))
        return self.missing >= min(usual, total / 3)


def _cause_in_sound(utterance: Utterance, start: float, end: float) -> Cause | None:
    with suppress(CtxamError):  # the utterance may have features but no audio
        samples, rate = read_audio(utterance, start, min(end - start, EXCERPT_SECONDS))
        return Cause.CLIPPING if is_clipped(samples) else Cause.MUSIC if is_music(samples, rate) else None
    return None


def doubt_about(utterance: Utterance, fit: Fit, counts: WordCounts, language: str | None) -> Doubt | None:
    """Return the reason to distrust an utterance's alignment, or None if the alignment fits well.

    Args:
        utterance: The whole utterance, whose audio is read again only if there is a doubt.
        fit: The summary of how well the utterance's frames fit the alignment.
        counts: The numbers of the transcript's words that were aligned and that were missed.
        language: The language that the transcript seems to be in, or None if it seems to be the lexicon's language.
    """

    def doubt(cause: Cause, finding: str, start: float = 0.0, end: float = fit.seconds) -> Doubt:
        start, end = round(utterance.start + start, 2), round(utterance.start + end, 2)
        return Doubt(cause, finding.format(where=f"above all from {start:.1f} to {end:.1f} s"), start, end)

    if language:
        return doubt(Cause.LANGUAGE, f"the words do not seem to be of the lexicon's language. Try language={language}.")
    if not counts.timed:
        cause = _cause_in_sound(utterance, 0.0, fit.seconds)
        return doubt(cause or Cause.TEXT, "the words could not be fitted to the sound.")
    poor, stray = fit.poor.seconds, fit.stray.seconds
    is_amiss = poor + stray > fit.tolerance
    total = counts.timed + counts.missing
    missing = f"{counts.missing} of {total} words were not heard"
    if poor > fit.speech / 2 or (is_amiss and poor >= stray):
        stretch = fit.poor.longest
        cause = _cause_in_sound(utterance, *stretch) or Cause.TEXT
        return doubt(cause, f"the words do not fit {poor:.1f} s of the sound, {{where}}.", *stretch)
    if is_amiss:
        stretch = fit.stray.longest
        finding, cause = f"{stray:.1f} s of sound have no words, {{where}}", _cause_in_sound(utterance, *stretch)
        if counts.lacks_many:
            return doubt(cause or Cause.TEXT, f"{finding}, and {missing}.", *stretch)
        return doubt(Cause.MUSIC if cause == Cause.MUSIC else Cause.UNTRANSCRIBED, f"{finding}.", *stretch)
    return doubt(Cause.UNSPOKEN, f"{missing}.") if counts.lacks_many else None
