"""Writing alignments as subtitles.

A subtitle has at most two lines of 42 characters, and stays within one sentence and one speaker's turn.
"""

import html
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

from ctxam.io.phrases import LONG_PAUSE, Phrase, WordRun, sentence_starts
from ctxam.io.recordings import AlignedRecording
from ctxam.runtime.files import write_text

CUE_SECONDS = 6.0
LINE_WIDTH = 42
SHORTEST_SECONDS = 1.0  # a cue stays on the screen at least this long, unless the next cue begins
CLAUSE_END = re.compile(r"[,;:—–、，；：]\W*$")
# When a sentence must be split, the longest pause is preferred. These adjustments, in seconds of pause, favour the end
# of a clause or of a transcript line, and penalise parts of uneven length.
CLAUSE_BONUS, LINE_BONUS, UNEVEN_COST = 0.3, 0.15, 0.5


def _width(text: str) -> int:
    """Return the columns that `text` fills. A Chinese character fills two, and a combining mark none."""
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(one) in "WF") for one in text if not unicodedata.combining(one))


def _lines(run: WordRun, first: int, end: int, label: str) -> list[str] | None:
    """Lay out the speaker's `label` and `run.words[first:end]` as one or two subtitle lines.

    The result is None if the text does not fit in two lines.
    """
    whole = label + run.text(first, end)
    if _width(whole) <= LINE_WIDTH or end - first == 1:
        return [whole]
    if _width(whole) > 2 * LINE_WIDTH + 1:
        return None
    pairs = ([label + run.text(first, middle), run.text(middle, end)] for middle in range(first + 1, end))
    fitting = [pair for pair in pairs if max(map(_width, pair)) <= LINE_WIDTH]
    return min(fitting, key=lambda pair: max(map(_width, pair)) - 8 * bool(CLAUSE_END.search(pair[0])), default=None)


def _best_cut(run: WordRun, first: int, end: int) -> int:
    def merit(cut: int) -> float:
        is_clause, is_line = CLAUSE_END.search(run.text(cut - 1, cut)), "\n" in run.between(cut)
        unevenness = abs(2 * cut - first - end) / (end - first)
        return run.pause(cut) + CLAUSE_BONUS * bool(is_clause) + LINE_BONUS * is_line - UNEVEN_COST * unevenness**2

    return max(range(first + 1, end), key=merit)


def _cues(run: WordRun, label: str) -> Iterator[tuple[Phrase, list[str]]]:
    """Yield each subtitle cue of `run` with its lines of text. The first cue begins with the speaker's `label`."""
    cuts = {0, *sentence_starts(run), *(cut for cut in range(1, len(run.words)) if run.pause(cut) >= LONG_PAUSE)}
    waiting = list(pairwise(sorted({*cuts, len(run.words)})))[::-1]
    while waiting:
        first, end = waiting.pop()
        is_brief = run.words[end - 1].end - run.words[first].start <= CUE_SECONDS or end - first == 1
        if lines := is_brief and _lines(run, first, end, "" if first else label):
            yield run.phrase(first, end), lines
        else:
            cut = _best_cut(run, first, end)
            waiting += [(cut, end), (first, cut)]


def _marked_up(lines: Sequence[str], voice: str, is_web: bool) -> str:
    text = "\n".join(lines).replace("-->", "- ->")
    if is_web:
        return f"<v {html.escape(voice, quote=False)}>" * bool(voice) + html.escape(text, quote=False)
    return text


def write_subtitles(path: Path, recording: AlignedRecording) -> None:
    """Write one recording's alignment as SRT or WebVTT subtitles, according to the suffix of `path`.

    If there are several speakers, WebVTT names the speaker in every cue, and SRT wherever the speaker changes.
    """
    import pysubs2

    runs, is_web = recording.runs(), path.suffix == ".vtt"
    has_names = len({run.speaker for run in runs}) > 1
    cues = []
    for run, before in zip(runs, [None, *runs], strict=False):
        name = " ".join(run.speaker.split()) * has_names
        label = f"{name}: " if name and not is_web and (before is None or before.speaker != run.speaker) else ""
        cues += [(phrase, _marked_up(lines, name, is_web)) for phrase, lines in _cues(run, label)]
    cues.sort(key=lambda cue: cue[0].start)
    file = pysubs2.SSAFile()
    for (phrase, _), limit in zip(cues, [*(phrase.start for phrase, _ in cues[1:]), recording.seconds], strict=True):
        end = max(phrase.end, min(phrase.start + SHORTEST_SECONDS, limit))
        # pysubs2 reads braces and backslashes as styles, so the cues' texts are inserted afterwards.
        file.append(pysubs2.SSAEvent(round(1000 * phrase.start), round(1000 * end), "\0"))
    frames = file.to_string(path.suffix[1:]).split("\0")
    write_text(path, (frame + text for frame, text in zip(frames, [*(text for _, text in cues), ""], strict=True)))
