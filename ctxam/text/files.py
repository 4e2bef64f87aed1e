"""Reading text files in any encoding, with any line ends, and with or without compression."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from ctxam.runtime.errors import CtxamError
from ctxam.runtime.progress import log

MAX_LINE = 10_000_000  # characters; a transcript of ten hours is under a tenth of this
BLOCK = 1 << 20
# UTF-32 is tried first, because its little-endian byte-order mark begins with the UTF-16 mark.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
MAGIC_BYTES = 64
COMPRESSORS: tuple[tuple[bytes, Any], ...] = (
    (b"\x1f\x8b", gzip.open),
    (b"BZh[1-9]1AY&SY", bz2.open),
    (b"\xfd7zXZ\x00", lzma.open),
)
NOT_TEXT = (
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard. Unpack it with `zstd -d`; gzip, bzip2 and xz need no unpacking"),
    (b"PK\x03\x04", "a zip archive or an Office document. Unpack it, or save it as plain text"),
    (b"7z\xbc\xaf", "a 7-Zip archive. Unpack it"),
    (
        b"mmap lm http://kheafield",
        "a language model in KenLM's binary format, which cannot be converted back. Give the ARPA file that "
        "build_binary made it from",
    ),
    (b"SRILM_BINARY_NGRAM", "a language model in SRILM's binary format. Convert it with `ngram -lm IN -write-lm ARPA`"),
    (
        b"Trie Language Model|.{4}Darpa Trigram LM",
        "a language model in Sphinx's binary format. Convert it with `sphinx_lm_convert -i IN -ofmt arpa -o ARPA`",
    ),
    (
        b"\xd6\xfd\xb2\x7e",
        "an OpenFst graph, such as Kaldi's G.fst. Give the ARPA file or the lexicon that it was made from",
    ),
)
# Byte-order marks (inside joined files too), zero-width spaces, soft hyphens and the DOS end-of-file mark.
INVISIBLE = re.compile("[\ufeff\u200b\u2060\u00ad\x1a]")
COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")  # left by output that was captured from a terminal


def _open(path: Path) -> BinaryIO:
    """Open `path`, through a decompressor if it is compressed. Refuse a known binary format, naming the format."""
    file: Any = path.open("rb")
    start = file.peek(MAGIC_BYTES)
    if opener := next((opener for magic, opener in COMPRESSORS if re.match(magic, start)), None):
        file.close()
        file = opener(path)
        start = file.peek(MAGIC_BYTES)
    if what := next((what for magic, what in NOT_TEXT if re.match(magic, start, re.DOTALL)), None):
        file.close()
        raise CtxamError(f"{path}: this is {what}.")
    return file


def _reads_as_western(data: bytes) -> bool:
    """Return whether `data` is plausible as Windows-1252, in that at most a third of its letters are not ASCII."""
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        return False
    letters = [character for character in text if character.isalpha()]
    return sum(not letter.isascii() for letter in letters) <= len(letters) / 3


def _legacy_encoding(path: Path, data: bytes, line: int) -> str:
    from charset_normalizer import from_bytes

    mixed = any(not character.isascii() for character in data.decode("utf-8", errors="ignore")[:BLOCK])
    if _reads_as_western(data) and not mixed:
        encoding = "cp1252"
    elif (guess := from_bytes(data).best()) is not None and guess.coherence > 0:
        encoding = guess.encoding
    else:
        raise CtxamError(f"{path}:{line}: this is not UTF-8, and its encoding is unclear. Save the file as UTF-8.")
    log.warning("%s:%d: this is not UTF-8; reading the file as %s. Save it as UTF-8 to be sure.", path, line, encoding)
    return encoding


def _wide_encoding(path: Path) -> str | None:
    """Return the codec name if the file appears to be in UTF-16 or UTF-32, and otherwise None."""
    with _open(path) as file:
        block = file.read(BLOCK)
    for mark, encoding in MARKS:
        if block.startswith(mark):
            return encoding
    even = block[::2].count(0)
    odd = block[1::2].count(0)
    if max(even, odd) > len(block) / 16 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _narrow_encoding(path: Path) -> str:
    """Return `utf-8` if the whole file is valid UTF-8, and otherwise guess a legacy encoding."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    line = 1
    with _open(path) as file:
        while True:
            block = file.read(BLOCK)
            try:
                decoder.decode(block, final=not block)
            except UnicodeDecodeError as error:
                return _legacy_encoding(path, error.object, line + error.object.count(b"\n", 0, error.start))
            if not block:
                return "utf-8"
            line += block.count(b"\n")


def _first_damaged_line(path: Path, encoding: str | None) -> int:
    with io.TextIOWrapper(_open(path), encoding, "replace") as file, suppress(UnicodeError, EOFError, OSError):
        return next((number for number, line in enumerate(file, 1) if "\ufffd" in line), 1)
    return 1


def clean(text: str) -> str:
    """Return `text` with composed accents (NFC), and without invisible characters or terminal colour codes."""
    if "\x1b" in text:
        text = COLOUR.sub("", text)
    if text.isascii():
        return text.replace("\x1a", "")
    return unicodedata.normalize("NFC", INVISIBLE.sub("", text))


def lines_of(first: int, text: str, strip: str | None = None) -> Iterator[tuple[int, str]]:
    """Yield the line number and the text of each non-blank line of `text`, whose first line has the number `first`.

    Each line is stripped of the `strip` characters, or by default of white space.
    """
    return ((number, line.strip(strip)) for number, line in enumerate(text.split("\n"), first) if line.strip())


def read_lines(path: Path, strip: str | None = None, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Yield the line number and the text of each non-blank line of a file.

    Each line is stripped of the `strip` characters, or by default of white space.
    """
    return (line for block in read_blocks(path, encoding) for line in lines_of(*block, strip))


def read_text(path: Path) -> str:
    """Return the whole text of a file, keeping its blank lines and spaces except at the very end."""
    return "".join(block for _, block in read_blocks(path)).rstrip()


def read_blocks(path: Path, encoding: str | None = None, only_ascii: bool = False) -> Iterator[tuple[int, str]]:
    """Yield a file's text in blocks of whole lines, as (number of the block's first line, text) pairs.

    The text is normalised by `clean`. Detecting the encoding takes a pass over the file. `only_ascii` skips that pass,
    for callers that need only the ASCII characters to be right.
    """
    number = 1
    try:
        encoding = encoding or _wide_encoding(path) or ("utf-8" if only_ascii else _narrow_encoding(path))
        with io.TextIOWrapper(_open(path), encoding, "replace" if only_ascii else "strict") as file:
            while block := file.read(BLOCK):
                block += file.readline(MAX_LINE + 1)
                if "\0" in block:
                    number += block.count("\n", 0, block.index("\0"))
                    raise CtxamError(f"{path}:{number}: this is binary data, not text. Check the path.")
                last = block.rfind("\n", 0, -1) + 1
                if len(block) - last > MAX_LINE:
                    number += block.count("\n", 0, last)
                    raise CtxamError(f"{path}:{number}: the line is over {MAX_LINE:,} characters. Split it.")
                yield number, clean(block)
                number += block.count("\n")
    except LookupError:
        raise CtxamError(
            f'There is no text encoding "{encoding}". Give one such as cp1251, latin-1 or shift_jis.'
        ) from None
    except UnicodeError:
        number = _first_damaged_line(path, encoding)
        raise CtxamError(f"{path}:{number}: the text is damaged or mixes encodings. Save it as UTF-8.") from None
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if cause := getattr(error, "strerror", None):  # errors from the decompressors have no `strerror`
            raise CtxamError(f"{path}: cannot be read ({cause}). Check the path.") from None
        raise CtxamError(f"{path}: the compressed data is damaged or cut short. Get a whole copy.") from None
