"""Whole corpora: training, development and test sets with their lexicon and language model."""

import random
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol, runtime_checkable

from ctxam.corpus.download import fetch, fetch_folder
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.layouts.kaldi import read_genders
from ctxam.corpus.layouts.librispeech import read_sexes
from ctxam.corpus.utterance import Utterance, possible_words, words_of
from ctxam.runtime.errors import CtxamError, require, require_setting
from ctxam.runtime.settings import added
from ctxam.text.files import read_lines
from ctxam.text.guessing import grapheme_lexicon, guess_pronunciations, with_grapheme_entries
from ctxam.text.languages import CMUDICT, checked_tag
from ctxam.text.lexicon import Lexicon, Orthography, primary_language
from ctxam.text.lexicon_files import read_lexicon

HELD_OUT_SHARE = 0.06
MAX_HELD_OUT = 400


@dataclass
class Corpus:
    """The training, development and test utterances of a corpus, with its lexicon and ARPA language model."""

    train: list[Utterance]
    lexicon: Lexicon
    dev: list[Utterance] = field(default_factory=list)
    test: list[Utterance] = field(default_factory=list)
    lm: Path | None = None
    groups: dict[str, str] = field(default_factory=dict)  # each speaker's sex, accent or the like
    guessed: Lexicon = field(default_factory=lambda: Lexicon([]))  # the entries of `lexicon` that were guessed
    corrected: Path | None = None  # TextGrids or CTM files, whose phone boundaries training keeps
    is_spelled: bool = False  # True if no lexicon was given, so that `lexicon` is derived from spelling


def corpus_of(
    train: list[Utterance], lexicon: Lexicon | None, lm: Path | None, guess: bool = True, place: str = "utterances"
) -> Corpus:
    """Build a `Corpus` from training utterances, and complete its lexicon.

    If `guess` is true, the training words that `lexicon` lacks get guessed pronunciations. If `lexicon` is None, a
    grapheme lexicon is built. `place` names the data in error messages.
    """
    if lexicon is None:
        lexicon = grapheme_lexicon(words_of(train))
        require(lexicon, f"{place}: no transcript has any letters. Add transcripts, or give a lexicon.")
        return Corpus(train, with_grapheme_entries(lexicon, lm) if lm else lexicon, lm=lm, is_spelled=True)
    guessed = guess_pronunciations(lexicon, possible_words(train, lexicon) if guess else ())
    is_spelled = not lexicon
    lexicon = with_grapheme_entries(lexicon | guessed, lm) if lm and is_spelled else lexicon | guessed
    return Corpus(train, lexicon, lm=lm, guessed=guessed, is_spelled=is_spelled)


@runtime_checkable
class Source(Protocol):
    """The interface of the classes that the `corpus` config group instantiates."""

    def load(self, scratch: Path, piped: Path | None = None) -> Corpus:
        """Read the corpus, writing any generated files under `scratch`.

        `piped` is the folder for the audio that the commands in a Kaldi `wav.scp` produce. If it is None, such commands
        are refused.
        """


def hold_out(utterances: list[Utterance], least: int = 0) -> tuple[list[Utterance], list[Utterance]]:
    """Split `utterances` into a training set and a small development set, and return both in that order.

    The target size of the development set is the fraction `HELD_OUT_SHARE` of the utterances, but no fewer than `least`
    utterances and no more than `MAX_HELD_OUT`. The set consists of whole speakers if there are enough speakers, and
    otherwise of randomly chosen utterances.
    """
    wanted = min(max(int(HELD_OUT_SHARE * len(utterances)), least), MAX_HELD_OUT)
    sizes = Counter(utterance.speaker for utterance in utterances)
    shuffler = random.Random(0)  # not the run's seed: all runs on a corpus must share one development set
    speakers = set()
    room = wanted
    for speaker in shuffler.sample(sorted(sizes), len(sizes)):
        if sizes[speaker] <= room:
            speakers.add(speaker)
            room -= sizes[speaker]
    if len(speakers) >= 2 and room <= wanted / 2:
        held = {utterance.id for utterance in utterances if utterance.speaker in speakers}
    else:
        held = {utterance.id for utterance in shuffler.sample(utterances, wanted)}
    kept = [utterance for utterance in utterances if utterance.id not in held]
    return kept, [utterance for utterance in utterances if utterance.id in held]


def _read_groups(path: Path) -> dict[str, str]:
    groups = {}
    for number, line in read_lines(path):
        fields = line.rsplit(maxsplit=1)
        require(len(fields) == 2, f"{path}:{number}: the speaker has no group. Write the speaker, then the group.")
        groups[fields[0]] = fields[1]
    return groups


def _root(root: str, expected: str) -> Path:
    if not Path(root, expected).exists():
        raise CtxamError(f"{Path(root, expected)} is missing. Check corpus.root, or add corpus.download=true.")
    return Path(root)


@dataclass
class Custom:
    """A corpus of your own transcribed speech, in any layout that ctxam reads.

    Args:
        train: Path of the training data: a folder, a list or a file of transcribed speech, in any supported layout.
        lexicon: Path of the pronunciation lexicon. If neither this nor `language` is set, each word's letters are used
            as its phones.
        dev: Path of the development data, on which decoding weights such as the language-model weight are tuned. By
            default, a small part of the training data is held out.
        test: Path of the test data, which is decoded but not used for training or tuning.
        lm: Path of a language model in ARPA format. By default, a trigram is estimated from the training text.
        groups: Path of a file of `SPEAKER GROUP` lines, which gives each speaker's sex, accent or other group. By
            default, the `spk2gender` file of the training folder is read if there is one.
        guess: Whether to guess pronunciations for the training words that the lexicon lacks. It may be false only if
            `lexicon` is given.
        stress: Whether to keep the stress digits of the lexicon's phones. If false, AH0 becomes AH. It may be false
            only if `lexicon` is given.
        encoding: Text encoding of the lexicon file, such as latin-1. By default, the encoding is detected.
        language: BCP 47 tag of the language, such as es. It decides how numbers are read aloud and how capital letters
            are lower-cased. If there is no `lexicon`, English uses CMUdict, and any other language gets IPA
            pronunciations from its grapheme-to-phoneme rules.
        corrected: Path of a folder of TextGrids with alignments that you have corrected, each named after its
            recording. Training keeps the phone boundaries that these files give.
        tiers: Names of the tiers that hold the speech in TextGrids and ELAN files. By default, all tiers are read
            except those that seem to hold notes or ids.

    Raises:
        CtxamError: If `guess`, `stress` or `encoding` differs from its default and there is no `lexicon`.
    """

    train: str
    lexicon: str | None = None
    dev: str | None = None
    test: str | None = None
    lm: str | None = None
    groups: str | None = None
    guess: bool = True
    stress: bool = True
    encoding: str | None = None
    language: str | None = added(None)
    corrected: str | None = added(None)
    tiers: list[str] | None = added(None)

    def __post_init__(self) -> None:
        if not self.lexicon:
            require_setting(self.guess, "guess", self.guess, "true when no lexicon is given")
            require_setting(self.stress, "stress", self.stress, "true when no lexicon is given")
            require_setting(not self.encoding, "encoding", self.encoding, "unset when no lexicon is given")

    def load(self, scratch: Path, piped: Path | None = None) -> Corpus:
        """Read the data sets and the lexicon, and guess missing pronunciations. See `Source.load`."""
        train, dev, test = (
            read_utterances(path, piped, self.tiers or (), self.language and checked_tag(self.language)) if path else []
            for path in (self.train, self.dev, self.test)
        )
        lexicon = read_lexicon(self.lexicon, encoding=self.encoding) if self.lexicon else None
        lexicon = lexicon.unstressed() if lexicon and not self.stress else lexicon
        if self.language:
            language = checked_tag(self.language)
            if lexicon is None and primary_language(language) == "en":
                lexicon = read_lexicon(CMUDICT, encoding="utf-8").unstressed()
            orthography = Orthography(language, by_rules=lexicon is None)
            lexicon = (lexicon or Lexicon([])).with_orthography(orthography)
        groups = _read_groups(Path(self.groups)) if self.groups else read_genders(Path(self.train))
        corpus = corpus_of(train, lexicon, Path(self.lm) if self.lm else None, self.guess, self.train)
        corrected = Path(self.corrected) if self.corrected else None
        return replace(corpus, dev=dev, test=test, groups=groups, corrected=corrected)


@dataclass
class AN4:
    """Carnegie Mellon's census database AN4, in the Sphinx layout.

    Args:
        root: Path of the corpus folder, which contains `etc/` and `wav/`.
        download: Whether to download the corpus if the folder `root` does not exist.
        url: URL of the tar archive from which the corpus is downloaded.
    """

    root: str
    download: bool = False
    url: str = "https://github.com/cmusphinx/an4/archive/refs/heads/master.tar.gz"

    def load(self, scratch: Path, piped: Path | None = None) -> Corpus:
        """Read the training and test sets, after any download. AN4 has no development set. See `Source.load`."""
        if self.download:
            fetch_folder(self.url, "an4-master", Path(self.root))
        etc = _root(self.root, "etc/an4_train.fileids") / "etc"
        train, test = (read_utterances(etc / f"an4_{name}.fileids") for name in ("train", "test"))
        sexes = {utterance.speaker: utterance.speaker[0] for utterance in train}  # speakers' names begin with f or m
        return Corpus(train, read_lexicon(etc / "an4.dic"), [], test, etc / "an4.lm", sexes)


@dataclass
class LibriSpeech:
    """The LibriSpeech corpus of read English, with its lexicon and language model.

    Args:
        root: Path of the folder that contains the data sets, the lexicon and the language model.
        train: Names of the training sets, as folders under `root`. By default, the first that exists of train,
            train-clean-5 and train-clean-100.
        dev: Name of the development set under `root`, on which decoding weights such as the language-model weight are
            tuned. By default, the first that exists of dev, dev-clean-2 and dev-clean.
        test: Name of the test set under `root`, which is only decoded. By default, the first that exists of test and
            test-clean.
        lexicon: Name of the lexicon file under `root`. By default, the first that exists of lexicon.txt and
            librispeech-lexicon.txt.
        lm: Name of the ARPA language model under `root`. By default, the first that exists of trigram.arpa.gz and
            3-gram.pruned.3e-7.arpa.gz.
        download: Whether to download the data sets, the lexicon and the language model that are missing from `root`.
        url: Base URL of the OpenSLR resources, or of a mirror, from which missing files are downloaded.
    """

    root: str
    train: list[str] | None = None
    dev: str | None = None
    test: str | None = None
    lexicon: str | None = None
    lm: str | None = None
    download: bool = False
    url: str = "https://www.openslr.org/resources"

    def _find(self, given: str | None, *usual: str) -> Path:
        """Return the path of a data set or file under `root`, downloading it if it is missing and `download` is set.

        The name is `given` if that is set. Otherwise it is the first of the default names `usual` that exists, or else
        the last default name. A path that is still missing raises a `CtxamError`.
        """
        name = given or next((name for name in usual if Path(self.root, name).exists()), usual[-1])
        path = Path(self.root, name)
        if self.download and path.suffix:
            fetch(f"{self.url}/11/{name}", path)
        elif self.download:
            resource = 31 if name in ("train-clean-5", "dev-clean-2") else 12
            fetch_folder(f"{self.url}/{resource}/{name}.tar.gz", f"LibriSpeech/{name}", path)
        return _root(self.root, name) / name

    def load(self, scratch: Path, piped: Path | None = None) -> Corpus:
        """Read the data sets and the lexicon, after any download. See `Source.load`."""
        names: list[str | None] = [*self.train] if self.train else [None]
        train = [self._find(name, "train", "train-clean-5", "train-clean-100") for name in names]
        speakers = Path(self.root, "SPEAKERS.TXT")
        return Corpus(
            [utterance for folder in train for utterance in read_utterances(folder)],
            read_lexicon(self._find(self.lexicon, "lexicon.txt", "librispeech-lexicon.txt")),
            read_utterances(self._find(self.dev, "dev", "dev-clean-2", "dev-clean")),
            read_utterances(self._find(self.test, "test", "test-clean")),
            self._find(self.lm, "trigram.arpa.gz", "3-gram.pruned.3e-7.arpa.gz"),
            read_sexes(speakers) if speakers.exists() else {},
        )
