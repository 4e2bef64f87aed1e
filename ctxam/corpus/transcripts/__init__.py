"""Reading a recording's transcript file in any supported format, chosen by the file's suffix."""

from collections.abc import Callable, Sequence
from pathlib import Path

from ctxam.corpus.transcripts.chat import read_chat
from ctxam.corpus.transcripts.columns import of_columns
from ctxam.corpus.transcripts.documents import document_text
from ctxam.corpus.transcripts.stamps import read_plain, without_stamps
from ctxam.corpus.transcripts.subtitles import read_subtitles
from ctxam.corpus.transcripts.tiers import read_elan, read_praat
from ctxam.corpus.transcripts.turns import Transcript
from ctxam.corpus.transcripts.whisper import read_json
from ctxam.text.files import read_text


def _read_document(path: Path) -> Transcript:
    return without_stamps(document_text(path))


def _read_table(path: Path) -> Transcript:
    """Read a table of times and text, such as Whisper's `.tsv`. Any other table gives a transcript with text None."""
    return of_columns(read_text(path)) or Transcript(None)


OF_TIERS = {".eaf": read_elan, ".textgrid": read_praat}
OF_TEXT: dict[str, Callable[[Path], Transcript]] = {
    ".tsv": _read_table,
    ".json": read_json,
    **dict.fromkeys((".odt", ".docx"), _read_document),
    **dict.fromkeys((".lrc", ".sbv"), read_plain),
    **dict.fromkeys((".ssa", ".ass"), read_subtitles),
    ".cha": read_chat,
    **dict.fromkeys((".vtt", ".srt"), read_subtitles),
}
SUFFIXES = (*OF_TEXT, *OF_TIERS, ".txt", ".lab")  # among a recording's transcripts, later suffixes here win
# Unsupported formats that may hold a transcript. They are recognised only so that an error can name them.
UNREAD = {
    suffix: kind
    for kind, suffixes in {
        "a document": ".doc .rtf .pdf .pages .epub .html .htm .md",
        "a spreadsheet": ".xlsx .xls .ods .csv",
        "a file of subtitles": ".ttml .dfxp .scc .stl .smi .sub .json3 .srv3",
        "an annotation file": ".trs .exb .flextext .xml .ctm .stm",
    }.items()
    for suffix in suffixes.split()
}


def read_transcript(path: Path, tiers: Sequence[str] = ()) -> Transcript:
    """Read a transcript in the format that its suffix implies. `tiers` selects TextGrid or ELAN tiers."""
    suffix = path.suffix.lower()
    return OF_TIERS[suffix](path, tiers) if suffix in OF_TIERS else OF_TEXT.get(suffix, read_plain)(path)
