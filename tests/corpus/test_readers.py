import gzip
import itertools
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import damaged, edits

from ctxam import CtxamError
from ctxam.corpus.corpora import hold_out
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.utterance import Utterance
from ctxam.text import files as text
from ctxam.text.arpa import read_arpa
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.lexicon import GARBAGE, SILENCE, Pronunciation
from ctxam.text.lexicon_files import read_lexicon
from ctxam.text.ngrams import END, START

LEXICON = "café K AE F EY\nread R IY D\nread(2) R EH D\nnaïve N AY IY V\n"
ARPA = """a header that mentions \\data\\ in passing
\\data\\
ngram 1=4
ngram 2=2

\\1-grams:
-99 <s> -0.5
-0.6 </s>
-0.3 café -0.2
-0.7 read

\\2-grams:
-0.1 <s> café
-0.4 café read
\\end\\
"""
SAVED = {
    "bom": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.encode("utf-16"),
    "utf-16 with no mark": lambda s: s.encode("utf-16-be"),
    "windows": lambda s: s.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda s: s.replace("\n", "\r").encode(),
    "decomposed": lambda s: unicodedata.normalize("NFD", s).encode(),
    "loose": lambda s: ("\n" + s.replace(" ", "\u00a0\t").replace("\n", " \n\n")).rstrip().encode(),
    "coloured": lambda s: s.replace("read", "\x1b[32mread\x1b[0m").encode(),
    "gzip": lambda s: gzip.compress(s.encode()),
}


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize(("reader", "content"), [(read_lexicon, LEXICON), (read_arpa, ARPA)], ids=["lexicon", "arpa"])
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, saved, reader, content):
    assert reader(write(tmp_path / "saved", SAVED[saved](content))) == reader(write(tmp_path / "clean", content))


@settings(max_examples=200)
@given(
    edits(),
    st.sampled_from([(read_lexicon, "a 0.5 0.2 b\n" + LEXICON), (read_arpa, ARPA)]),
    st.sampled_from(["bom", "utf-16", "gzip"]),
)
def test_damaged_files_give_only_our_error(tmp_path, changes, case, saved):
    path = write(tmp_path / "file", damaged(SAVED[saved](case[1]), changes))
    try:
        assert str(case[0](path))
    except CtxamError as error:
        assert str(error).startswith(str(path))


def test_lexicon_forms(tmp_path):
    lines = (
        ";;; comment\nA AH0\nA(2) EY1 # letter\nB 0.5 B IY\nC 1 0.2 1.1 0.9 S IY\nD [d] D IY sp\n<unk> spn\n!SIL SIL\n"
    )
    lexicon = read_lexicon(write(tmp_path / "lexicon", lines))
    assert [one.phones for one in lexicon.pronounce("“a,”")] == [("AH0",), ("EY1",)]
    assert (lexicon["B"], lexicon["C"]) == ((Pronunciation(("B", "IY"), 0.5),), (Pronunciation(("S", "IY"), 1, 0.2),))
    assert [lexicon.pronounce(word)[0].phones for word in ("D", "<unk>", "!SIL", "Z")] == [
        ("D", "IY"),
        (GARBAGE,),
        (SILENCE,),
        (GARBAGE,),
    ]


def test_arpa_backs_off(tmp_path):
    ngrams = read_arpa(write(tmp_path / "lm", ARPA))
    assert [ngrams.log10(("x", "café"), word) for word in ("read", END)] == pytest.approx([-0.4, -0.8])


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_lexicon, "a b\n\nread\n", ':3: "read" has no phones'),
        (read_lexicon, "a 1.5 b", ":1: .* probability"),
        (read_lexicon, "\n", "no words"),
        (read_lexicon, b"RIFF\0\0\0\0WAVEfmt ", "binary"),
        (read_arpa, LEXICON, "no .data. line"),
        (read_arpa, ARPA.replace("-0.7 read", "nan read"), ":10: this is not a 1-gram"),
        (read_arpa, ARPA.replace("café read", "café red"), ":14: 'red' is not among"),
        (read_arpa, ARPA.replace("2=2", "2=3"), "promises 3 2-grams"),
        (read_arpa, ARPA.replace("2=2", "2=999999999"), ":4: the limit"),
        (read_arpa, ARPA[:-6], "cut short"),
        (read_arpa, gzip.compress(ARPA.encode(), mtime=0)[:-20], "cut short"),
    ],
)
def test_errors_name_the_place_and_the_cause(tmp_path, reader, content, message):
    with pytest.raises(CtxamError, match=message):
        reader(write(tmp_path / "file", content))


def test_an_endless_line_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE", 20)
    with pytest.raises(CtxamError, match=":2: the line is over"):
        read_lexicon(write(tmp_path / "file", "a b\n" + "c " * 20))


@given(st.lists(st.lists(st.sampled_from("abc"), max_size=5), min_size=1, max_size=6), st.integers(1, 4))
def test_kneser_ney_sums_to_one_and_survives_arpa(tmp_path, sentences, order):
    ngrams = read_arpa(write(tmp_path / "lm", str(estimate_ngrams(sentences, order))))
    for history in itertools.product([START, *ngrams.words], repeat=order - 1):
        assert sum(10 ** ngrams.log10(history, word) for word in [*ngrams.words, END]) == pytest.approx(1, abs=1e-4)


def found(path):
    return [(one.id, one.speaker, one.words, one.audio.exists()) for one in read_utterances(path)]


def test_layouts_are_recognised(tmp_path):
    for name in (
        "s/wav/train/ann/u1.flac",
        "l/7/1/7-1-0.opus",
        "l/7/1/7-1-2.flac",
        "b/ann/u 1.WAV",
        "b/bob/u 1.mp3",
        "b/._x.wav",
        "b/x.wav",
    ):
        write(tmp_path / name, "")
    write(tmp_path / "s/etc/a.fileids", "train/ann/u1\ntrain/ann/u2\n")
    write(tmp_path / "s/etc/a.transcription", "<s> YES(2) NO </s> (u1)\n")
    write(tmp_path / "l/7/1/7-1.trans.txt", "7-1-0 A B\n7-1-1 C\n")
    write(tmp_path / "b/ann/u 1.LAB", "one\ntwo")
    assert found(tmp_path / "s") == [("u1", "ann", ("YES", "NO"), True), ("u2", "ann", None, False)]
    assert found(tmp_path / "l") == [
        ("7-1-0", "7", ("A", "B"), True),
        ("7-1-1", "7", ("C",), False),
        ("7-1-2", "7", None, True),
    ]
    assert found(tmp_path / "b") == [
        ("ann/u_1", "ann", ("one", "two"), True),
        ("bob/u_1", "bob", None, True),
        ("x", "x", None, True),
    ]
    assert found(tmp_path / "b/ann/u 1.WAV") == [("u_1", "u_1", ("one", "two"), True)]
    write(tmp_path / "b/x.flac", "")
    assert [(one.id, "already the name" in one.problem) for one in read_utterances(tmp_path / "b")[2:]] == [
        ("x", False),
        ("x#2", True),
    ]


@pytest.mark.parametrize("speakers", [1, 50])
def test_a_development_set_is_held_out_by_speaker_where_it_can_be(speakers):
    utterances = [Utterance(str(index), "take.wav", str(index % speakers)) for index in range(500)]
    train, dev = hold_out(utterances)
    assert (len(dev), set(train) | set(dev), len(train)) == (30, set(utterances), 470)
    assert bool({one.speaker for one in train} & {one.speaker for one in dev}) == (speakers == 1)
