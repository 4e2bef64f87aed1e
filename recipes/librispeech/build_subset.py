"""Build the subset that the results are on, from the public downloads: python build_subset.py FOLDER

What is fetched stays in FOLDER/downloads, and what is already there is not fetched again.
"""

import gzip
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import av
import soundfile

from ctxam.corpus.download import fetch, fetch_folder
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.utterance import Utterance
from ctxam.runtime.files import atomic, write_text
from ctxam.text.files import read_lines, read_text
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.lexicon import Lexicon
from ctxam.text.lexicon_files import read_lexicon
from ctxam.text.ngram_pruning import Pruner
from ctxam.text.ngram_table import NGramTable

OPENSLR = "https://www.openslr.org/resources"
CMUDICT = "https://raw.githubusercontent.com/cmusphinx/cmudict/master/cmudict.dict"
SPEAKERS = {
    "dev": "84 251 777 1993 2412 2803 3170 5338 6295 6319",
    "test": "422 1272 1462 1919 2035 2086 2902 3081 3576 3752 5694 5895 6345 7976 8842",
}
SPEAKER_SECONDS = 240
BITS_PER_SECOND = 24_000
TEXT_STRIDE = 59  # of the 800 million words of LibriSpeech's text, this takes about 13.6 million
WORDS = 20_000
NGRAMS = 374_000


def first_minutes(utterances: list[Utterance], speakers: str) -> Iterator[Utterance]:
    seconds = dict.fromkeys(speakers.split(), 0.0)
    for utterance in sorted(utterances, key=lambda one: one.id):
        if seconds.get(utterance.speaker, SPEAKER_SECONDS) < SPEAKER_SECONDS:
            seconds[utterance.speaker] += soundfile.info(utterance.audio).duration
            yield utterance


def write_opus(source: Path, target: Path) -> None:
    with av.open(source) as original, av.open(target, "w") as copy:
        stream = copy.add_stream("libopus", rate=16_000, layout="mono", bit_rate=BITS_PER_SECOND)
        for frame in *original.decode(audio=0), None:
            copy.mux(stream.encode(frame))


def write_set(utterances: list[Utterance], folder: Path) -> None:
    if folder.exists():
        return
    with atomic(folder) as scratch:
        lines = defaultdict(list)
        for utterance in utterances:
            speaker, chapter, _ = utterance.id.split("-")
            place = scratch / speaker / chapter
            place.mkdir(parents=True, exist_ok=True)
            write_opus(utterance.audio, place / f"{utterance.id}.opus")
            lines[place / f"{speaker}-{chapter}.trans.txt"].append(f"{utterance.id} {utterance.text}\n")
        for path, text in lines.items():
            write_text(path, text)


def write_language(downloads: Path, spoken: set[str], folder: Path) -> None:
    """The lexicon has the model's words, and those of the `spoken` ones that CMUdict has."""
    entries = (re.sub(r" #.*", "", line).upper() + "\n" for _, line in read_lines(downloads / "cmudict.dict"))
    write_text(downloads / "upper.dict", entries)
    lexicon = read_lexicon(downloads / "upper.dict").unstressed()
    lines = islice(read_lines(downloads / "librispeech-lm-norm.txt.gz"), 0, None, TEXT_STRIDE)
    sentences = [list(map(sys.intern, line.split())) for _, line in lines]
    counts = Counter(word for sentence in sentences for word in sentence if word in lexicon)
    words = {word for word, _ in counts.most_common(WORDS)}
    whole = downloads / "unpruned.arpa"
    write_text(whole, str(estimate_ngrams([word for word in sentence if word in words] for sentence in sentences)))
    pruner = Pruner(NGRAMS)
    with atomic(folder / "trigram.arpa.gz") as scratch:
        scratch.write_bytes(gzip.compress(str(pruner.model(NGramTable.read(whole, pruner))).encode()))
    wanted = words | spoken
    write_text(folder / "lexicon.txt", str(Lexicon(entry for entry in lexicon.entries() if entry[0] in wanted)))


def main(folder: Path) -> None:
    downloads = folder / "downloads"
    if not downloads.is_dir() and folder.exists() and any(folder.iterdir()):
        sys.exit(f"{folder} has other files. Give a new or empty folder.")
    fetch_folder(f"{OPENSLR}/31/train-clean-5.tar.gz", "LibriSpeech/train-clean-5", downloads / "train-clean-5")
    fetch_folder(f"{OPENSLR}/12/dev-clean.tar.gz", "LibriSpeech", downloads / "dev")
    fetch(f"{OPENSLR}/11/librispeech-lm-norm.txt.gz", downloads / "librispeech-lm-norm.txt.gz")
    fetch(CMUDICT, downloads / "cmudict.dict")
    train = read_utterances(downloads / "train-clean-5")
    write_set(train, folder / "train")
    others = read_utterances(downloads / "dev" / "dev-clean")
    for name, speakers in SPEAKERS.items():
        write_set(list(first_minutes(others, speakers)), folder / name)
    write_text(folder / "SPEAKERS.TXT", read_text(downloads / "dev" / "SPEAKERS.TXT"))
    write_language(downloads, {word for utterance in train for word in utterance.words}, folder)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
