"""All that was aligned in one recording, in that recording's clock. Every file of a recording is written from it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from ctxam.corpus.utterance import Utterance
from ctxam.hmm.words import Phone, Word
from ctxam.inference.aligner import Alignment

LONG_PAUSE = 1.0  # which ends a phrase
MARGIN = 0.15  # of the pause around a phrase that goes with it


class Phrase(NamedTuple):
    utterance: Utterance
    start: float
    end: float
    words: list[Word]

    @property
    def text(self) -> str:
        """As written, with its punctuation."""
        first, last = self.words[0].span or (0, 0), self.words[-1].span or (0, 0)
        return " ".join((self.utterance.text or "")[first[0] : last[1]].split())


def audio_path(utterance: Utterance) -> str:
    """Return the absolute path of the utterance's audio file, or nothing if its audio is in memory."""
    return str(utterance.audio.absolute()) if isinstance(utterance.audio, Path) else ""


def in_recording(result: Alignment) -> list[Word]:
    """Its words, with times from the start of the audio file."""

    def shifted(phone: Phone) -> Phone:
        start, end = (
            min(round(result.utterance.start + time, 6), result.recording_seconds) for time in (phone.start, phone.end)
        )
        return replace(phone, start=start, end=end)

    if not result.utterance.start and all(word.end <= result.recording_seconds for word in result.words):
        return result.words
    return [word.with_phones(map(shifted, word.phones)) for word in result.words]


def _divided(words: list[Word], seconds: float) -> Iterator[list[Word]]:
    """At the widest pauses, until no part is over so many `seconds`."""
    waiting = [words]
    while waiting:
        part = waiting.pop()
        gaps = [after.start - word.end for word, after in pairwise(part)]
        if gaps and (part[-1].end - part[0].start > seconds or max(gaps) >= LONG_PAUSE):
            cut = 1 + max(range(len(gaps)), key=lambda at: (round(gaps[at], 2), min(at, len(gaps) - 1 - at)))
            waiting += [part[cut:], part[:cut]]
        else:
            yield part


class Take(NamedTuple):
    name: str
    results: Sequence[Alignment]  # in order of time

    @property
    def seconds(self) -> float:
        return max(result.recording_seconds for result in self.results)

    @property
    def audio(self) -> str:
        return audio_path(self.results[0].utterance)

    def phrases(self, seconds: float) -> list[Phrase]:
        """Runs of words of at most so many `seconds`, which hold no unspoken token and no speech without text."""
        phrases = []
        for result in self.results:
            words = in_recording(result)
            for first, end in pairwise([0, *result.breaks, len(words)]):
                parts = list(_divided(words[first:end], seconds)) if end > first else []
                middles = [(part[-1].end + after[0].start) / 2 for part, after in pairwise(parts)]
                low, high = result.utterance.start, result.utterance.end or result.recording_seconds
                if parts:
                    low = parts[0][0].start if first else low
                    high = parts[-1][-1].end if end < len(words) else high
                for part, (before, after) in zip(parts, pairwise([low, *middles, high]), strict=False):
                    start, stop = max(before, part[0].start - MARGIN), min(after, part[-1].end + MARGIN)
                    phrases.append(Phrase(result.utterance, round(start, 3), round(stop, 3), part))
        return sorted(phrases, key=lambda phrase: phrase.start)

    def records(self) -> list[dict[str, Any]]:
        """Every token, in the transcript's order. One that was not spoken has no times."""
        records = []
        for result in self.results:
            owner = {"speaker": result.utterance.speaker, "utterance": result.utterance.id}
            timed = [
                {"text": word.text, "span": word.span, "start": word.start, "end": word.end}
                | {
                    "confidence": word.confidence,
                    "spoken": " ".join(word.spoken),
                    "phones": list(map(vars, word.phones)),
                }
                for word in in_recording(result)
            ]
            absent: dict[str, Any] = {"start": None, "end": None, "confidence": 0.0, "spoken": "", "phones": []}
            tokens = [*timed, *(token._asdict() | absent for token in result.unspoken)]
            records += [token | owner for token in sorted(tokens, key=lambda token: token["span"] or ())]
        return records
