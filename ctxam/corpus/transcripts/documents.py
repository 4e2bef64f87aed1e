"""Extracting the plain text of a Word or OpenDocument file."""

import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from ctxam.runtime.errors import CtxamError, require
from ctxam.text.files import clean

PARTS = {".docx": "word/document.xml", ".odt": "content.xml"}
MOST_BYTES = 200_000_000  # limit on the uncompressed size of the document's XML
BREAKS = {"tab": "\t", "br": "\n", "cr": "\n", "line-break": "\n", "s": " ", "noBreakHyphen": "-"}
# Formatting, comments, footnotes, field codes and deleted text.
HIDDEN = {"pPr", "annotation", "note", "tracked-changes", "instrText", "delText", "moveFrom", "drawing", "Fallback"}


def _texts(element: ElementTree.Element, in_paragraph: bool = False) -> Iterator[str]:
    tag = element.tag.rpartition("}")[2]
    if tag in ("tr", "table-row"):
        cells = (" ".join("".join(_texts(cell)).split()) for cell in element)
        yield "\t".join(filter(None, cells)) + "\n"
    elif tag not in HIDDEN:
        is_paragraph = tag in ("p", "h")
        has_text = tag == "t" or ((is_paragraph or in_paragraph) and "opendocument" in element.tag)
        yield BREAKS.get(tag, (element.text or "") * has_text)
        for child in element:
            yield from _texts(child, in_paragraph or is_paragraph)
            yield (child.tail or "") * has_text
        yield "\n" * is_paragraph


def document_text(path: Path) -> str:
    """Return the body of the document in `path`, with a line for each paragraph or row of a table."""
    try:
        with zipfile.ZipFile(path) as archive:
            part = archive.getinfo(PARTS[path.suffix.lower()])
            require(part.file_size <= MOST_BYTES, f"{path}: the document is too large. Save it as plain text.")
            return clean("".join(_texts(ElementTree.fromstring(archive.read(part))))).rstrip()
    except (zipfile.BadZipFile, zlib.error, KeyError, ElementTree.ParseError, RuntimeError, EOFError, OSError):
        raise CtxamError(
            f"{path}: this is not a {path.suffix} document, or it is damaged or locked. Save it as plain text."
        ) from None
