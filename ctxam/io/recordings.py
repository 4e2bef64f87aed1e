"""Grouping alignments by recording, with times from the recording's start, for the per-recording output files."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from ctxam.corpus.utterance import Utterance
from ctxam.hmm.words import Phone, Word
from ctxam.inference.alignment import Alignment
from ctxam.io.phrases import WordRun
from ctxam.text.tokens import Span

# A phrase extends at most this many seconds into a break, such as untranscribed speech or a change of speaker.
AT_BREAK = 0.05


def audio_path(utterance: Utterance) -> str:
    """Return the absolute path of the utterance's audio file, or an empty string if its audio is in memory."""
    return str(utterance.audio.absolute()) if isinstance(utterance.audio, Path) else ""


def in_recording(result: Alignment) -> list[Word]:
    """Return the words of `result`, with times from the start of the audio file."""

    def shifted(phone: Phone) -> Phone:
        start, end = (
            min(round(result.utterance.start + time, 6), result.recording_seconds) for time in (phone.start, phone.end)
        )
        return replace(phone, start=start, end=end)

    if not result.utterance.start and all(word.end <= result.recording_seconds for word in result.words):
        return result.words
    return [word.with_phones(map(shifted, word.phones)) for word in result.words]


def _speakers(utterance: Utterance, spans: Sequence[Span | None]) -> list[str]:
    """Return the speaker of each token, given the tokens' character `spans` in the utterance's transcript.

    This is the speaker of the subtitle (cue) that holds the token, if it names one, and otherwise the utterance's
    speaker.
    """
    firsts = [cue.span[0] for cue in utterance.cues]
    places = (bisect_right(firsts, span[0]) - 1 if span else -1 for span in spans)
    return [(place >= 0 and utterance.cues[place].speaker) or utterance.speaker for place in places]


def _runs(result: Alignment) -> Iterator[WordRun]:
    utterance, words = result.utterance, in_recording(result)
    speakers = _speakers(utterance, [word.span for word in words])
    turns = {place for place in range(1, len(words)) if speakers[place] != speakers[place - 1]}
    for first, end in pairwise(sorted({0, *result.breaks, *turns, len(words)})):
        # A break between words may hold untranscribed speech, so a phrase extends only slightly into the break.
        earliest = (
            max((words[first - 1].end + words[first].start) / 2, words[first].start - AT_BREAK)
            if first
            else utterance.start
        )
        latest = utterance.end or result.recording_seconds
        if end < len(words):
            latest = min((words[end - 1].end + words[end].start) / 2, words[end - 1].end + AT_BREAK)
        yield WordRun(
            utterance, speakers[first], words[first:end], first, earliest, min(latest, result.recording_seconds)
        )


class AlignedRecording(NamedTuple):
    """The alignments of all the utterances of one recording."""

    name: str
    results: Sequence[Alignment]  # in order of time

    @property
    def seconds(self) -> float:
        """The duration of the recording in seconds."""
        return max(result.recording_seconds for result in self.results)

    @property
    def audio(self) -> str:
        """The absolute path of the first utterance's audio file, or an empty string if its audio is in memory."""
        return audio_path(self.results[0].utterance)

    @property
    def doubts(self) -> list[dict[str, Any]]:
        """A record for each utterance whose alignment is doubtful, with the utterance's id and the doubt's cause."""
        return [{"utterance": result.utterance.id, **vars(result.doubt)} for result in self.results if result.doubt]

    def runs(self) -> list[WordRun]:
        """Return each unbroken sequence of one speaker's aligned words in the recording, in order of time."""
        return sorted((run for result in self.results for run in _runs(result)), key=lambda run: run.words[0].start)

    def records(self) -> list[dict[str, Any]]:
        """Return a dictionary for every token, in the transcript's order, with its text, times, phones and speaker.

        An unspoken token has None for its times.
        """
        records = []
        for result in self.results:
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
            tokens.sort(key=lambda token: token["span"] or ())
            speakers = _speakers(result.utterance, [token["span"] for token in tokens])
            records += [
                token | {"speaker": speaker, "utterance": result.utterance.id}
                for token, speaker in zip(tokens, speakers, strict=True)
            ]
        return records
