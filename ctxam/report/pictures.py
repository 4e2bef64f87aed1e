"""Drawing an alignment on its spectrogram, as a PNG file."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ctxam.corpus.utterance import Utterance
from ctxam.hmm.words import Phone, Word
from ctxam.report.spectrogram import RANGE, spectrogram
from ctxam.runtime.errors import some_of
from ctxam.runtime.files import atomic
from ctxam.runtime.progress import log

Font = ImageFont.FreeTypeFont | ImageFont.ImageFont
MAX_SECONDS = 60.0  # of a long recording, only the beginning is drawn
# The picture's sizes and margins are in pixels.
PER_SECOND, LEAST_WIDTH = 350, 520
LEFT, RIGHT, TOP, BOTTOM = 64, 16, 28, 42
SOUND_HEIGHT, TIER_HEIGHT, TICK, FONT_SIZE = 260, 35, 4, 11
BLUE = 31, 119, 180
# These common fonts of Linux, macOS and Windows cover the IPA or other scripts. Pillow's default font has little more
# than ASCII.
FONTS = (
    *("DejaVuSans.ttf", "NotoSans-Regular.ttf", "LiberationSans-Regular.ttf", "Arial Unicode.ttf", "arial.ttf"),
    *("NotoSansCJK-Regular.ttc", "msyh.ttc", "unifont.otf"),
)
NO_CHARACTER = "\uffff"  # Every font draws this code point with its glyph for a missing character.


def _lacking(font: Font, characters: set[str]) -> list[str]:
    absent = bytes(font.getmask(NO_CHARACTER))
    return sorted(one for one in characters if not one.isspace() and bytes(font.getmask(one)) == absent)


def _font(text: str) -> Font:
    """Return the installed font that covers the most characters of `text`, and warn of any missing characters."""
    fonts: list[Font] = []
    for name in FONTS:
        with suppress(OSError):
            fonts.append(ImageFont.truetype(name, FONT_SIZE))
    font = min([*fonts, ImageFont.load_default(FONT_SIZE)], key=lambda font: len(_lacking(font, set(text))))
    if lacking := _lacking(font, set(text)):
        log.warning(
            "The picture shows boxes for %s, since its font lacks those characters. Install the font DejaVu Sans or "
            "Noto Sans CJK, or use `ctxam view`.",
            some_of(lacking),
        )
    return font


def draw_alignment(path: Path, utterance: Utterance, words: Sequence[Word]) -> None:
    """Write a PNG file of the first minute of `utterance`: its spectrogram, and tiers of the phones and `words`."""
    levels, seconds, hertz = spectrogram(utterance, MAX_SECONDS)
    tiers: dict[str, list[Word | Phone]] = {
        "phones": [phone for word in words for phone in word.phones if phone.end <= seconds + 0.01],
        "words": [word for word in words if word.end <= seconds + 0.01],
    }
    font = _font(utterance.id + "".join(item.text for items in tiers.values() for item in items))
    width = max(LEAST_WIDTH, round(PER_SECOND * seconds))
    floor = TOP + SOUND_HEIGHT
    bottom = floor + len(tiers) * TIER_HEIGHT
    picture = Image.new("RGB", (LEFT + width + RIGHT, bottom + BOTTOM), "white")
    shades = Image.fromarray((-255 / RANGE * levels[::-1]).astype(np.uint8))
    picture.paste(shades.resize((width, SOUND_HEIGHT)), (LEFT, TOP))
    draw = ImageDraw.Draw(picture)

    def write(x: float, y: float, text: str, anchor: str = "mm") -> None:
        draw.text((x, y), " ".join(text.split()), "black", font, anchor)

    def x_of(time: float) -> float:
        return LEFT + width * time / seconds

    write(LEFT, TOP / 2, utterance.id, "lm")
    for row, (name, items) in enumerate(tiers.items()):
        top = floor + row * TIER_HEIGHT
        for item in items:
            for x in x_of(item.start), x_of(item.end):
                draw.line([x, TOP, x, top + TIER_HEIGHT], BLUE, 1 + row)
            write(x_of((item.start + item.end) / 2), top + TIER_HEIGHT / 2, item.text)
        draw.rectangle([LEFT, TOP, LEFT + width, top + TIER_HEIGHT], outline="black")
        write(LEFT - 2 * TICK, top + TIER_HEIGHT / 2, name, "rm")
    for kilohertz in range(math.floor(hertz / 1000) + 1):
        y = floor - SOUND_HEIGHT * 1000 * kilohertz / hertz
        draw.line([LEFT - TICK, y, LEFT + width * (kilohertz == 0), y], "black")
        write(LEFT - 2 * TICK, y, f"{kilohertz} kHz", "rm")
    for time in np.arange(0, seconds, 0.5).tolist():
        draw.line([x_of(time), bottom, x_of(time), bottom + TICK], "black")
        write(x_of(time), bottom + 2 * TICK, f"{time:.1f}", "mt")
    write(LEFT + width / 2, bottom + BOTTOM - 3 * TICK, "seconds")
    with atomic(path) as scratch:
        picture.save(scratch, "PNG")
