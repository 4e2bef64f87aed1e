import gzip
import json
import sys
import unicodedata

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from praatio import textgrid
from support import damaged, edits

from ctxam import CtxamError
from ctxam.corpus import audio
from ctxam.corpus.audio import read_audio
from ctxam.corpus.corpora import Custom
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.textgrid import read_textgrid
from ctxam.corpus.timit import Timit
from ctxam.corpus.utterance import Utterance
from ctxam.features.mel import FilterBank

SAID = [("ann", 0.5, 1.5, 'café, "olé"'), ("bob", 1.0, 2.0, "no")]
EXPECTED = [(speaker, start, end, tuple(text.split()), "a é.wav", "") for speaker, start, end, text in SAID]
RECORDING = {"id": "r", "sources": [{"type": "file", "channels": [0], "source": "a é.wav"}]}
SUPERVISIONS = [
    {
        "id": speaker,
        "recording_id": "r",
        "start": start,
        "duration": end - start,
        "channel": 0,
        "text": text,
        "speaker": speaker,
    }
    for speaker, start, end, text in SAID
]


def lines(records):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


LAYOUTS = {
    "kaldi": {
        "wav.scp": "r a é.wav\n",
        "segments": "v r 1 2\nu r 0.5 1.5\n",
        "text": 'u café, "olé"\nv no\n',
        "utt2spk": "v bob\nu ann\n",
    },
    "csv": {"list.csv": 'path,speaker,start,end,text\na é.wav,ann,0.5,1.5,"café, ""olé"""\na é.wav,bob,1,2,no\n'},
    "spreadsheet": {
        "list.CSV": "Takes\n;Audio;Speaker ID;Start;End;Text\n"
        ';a é;ann;0,5;1,5;café, "olé"\n;;;;;\n;A É.WAV;bob;1;2;no\n'
    },
    "tsv": {
        "list.tsv": "x\tclient_id\tpath\tsentence\tstart\tend\n"
        '\tann\ta é.wav\tcafé, "olé"\t0.5\t1.5\n\tbob\ta é.wav\tno\t1\t2\n'
    },
    "json lines": {
        "list.jsonl": lines(
            {"audio_filepath": "a é.wav", "speaker": s, "offset": a, "duration": b - a, "text": t}
            for s, a, b, t in SAID
        )
    },
    "lhotse": {"x_recordings.jsonl": lines([RECORDING]), "x_supervisions.jsonl.gz": lines(SUPERVISIONS)},
    "cuts": {
        "cuts.jsonl": lines(
            [
                {
                    "start": 0.25,
                    "recording": RECORDING,
                    "supervisions": [one | {"start": one["start"] - 0.25} for one in SUPERVISIONS],
                }
            ]
        )
    },
    "textgrid": {
        "a é.TEXTGRID": 'File type = "ooTextFile"\nObject class = "TextGrid"\n0 2 <exists> 3\n'
        '"TextTier" "notes" 0 2 1\n1 "x"\n'
        '"IntervalTier" "ann" 0 2 2\n0 0.5 ""\n0.5 1.5 "café,\n""olé"""\n'
        '"IntervalTier" "bob" 0 2 1 ! 7 "comments"\n1 2 "no"\n'
    },
}
SAVED = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: unicodedata.normalize("NFD", text).replace("\n", "\r\r").encode(),
}


def lay_out(folder, files, save=str.encode):
    for name, text in {"a é.wav": "", "._a é.wav": "", ".DS_Store": "", **files}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(gzip.compress(save(text)) if name.endswith(".gz") else save(text))
    return folder


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_utterances_however_it_was_saved(tmp_path, layout, saved):
    found = read_utterances(lay_out(tmp_path, LAYOUTS[layout], SAVED[saved]))
    assert [(one.speaker, one.start, one.end, one.words, one.audio.name, one.problem) for one in found] == EXPECTED
    assert len({one.id for one in found}) == 2 * len({one.name for one in found})


@settings(max_examples=400)
@given(st.sampled_from([(layout, name) for layout, files in LAYOUTS.items() for name in files]), edits())
@pytest.mark.slow
def test_a_damaged_layout_gives_only_our_error(tmp_path, case, changes):
    folder = lay_out(tmp_path / case[0], LAYOUTS[case[0]])
    (folder / case[1]).write_bytes(damaged(LAYOUTS[case[0]][case[1]].encode(), changes))
    try:
        assert all(one.problem or 0 <= one.start < (one.end or 1e99) for one in read_utterances(folder))
    except CtxamError as error:
        assert str(folder) in str(error)


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
def test_textgrids_read_as_praatio_wrote_them(tmp_path, form):
    grid, entries = textgrid.Textgrid(), [(0.1, 0.7, 'he said "item [2]: 3 = 4"!'), (1e-0, 1.25, "ŋ")]
    grid.addTier(textgrid.IntervalTier("words", entries, 0, 2))
    grid.addTier(textgrid.IntervalTier("phones", entries[:1], 0, 2))
    grid.save(str(lay_out(tmp_path, {}) / "a é.TextGrid"), form, True)
    assert [one[:3] for one in read_textgrid(tmp_path / "a é.TextGrid")[0][1]] == entries
    assert [(one.end, len(one.words)) for one in read_utterances(tmp_path)] == [
        (None, 8)
    ]  # an alignment is one transcript


def test_common_voice_and_ljspeech(tmp_path):
    table = 'client_id\tpath\tsentence\nann\t1.mp3\t"Go, he said.\nbob\t2.mp3\tNo.\n'
    voice = lay_out(tmp_path / "cv", {"train.tsv": table, "dev.tsv": table, "clips/1.mp3": "", "clips/2.mp3": ""})
    with pytest.raises(CtxamError, match=r"several lists: dev\.tsv, train\.tsv"):
        read_utterances(voice)
    assert [(one.id, one.words[0], one.audio.exists()) for one in read_utterances(voice / "dev.tsv")] == [
        ("1", '"Go,', True),
        ("2", "No.", True),
    ]
    (one,) = read_utterances(
        lay_out(tmp_path / "lj", {"metadata.csv": 'L-1|"In 1884|"In eighteen, 84\n', "wavs/L-1.wav": ""})
    )
    assert (one.id, one.name, one.words, one.audio.exists()) == ("L-1", "wavs/L-1", ('"In', "eighteen,", "84"), True)


def problems(folder, **options):
    return {one.id: one.problem.replace(f"{folder}/", "") for one in read_utterances(folder, **options) if one.problem}


def test_a_bad_row_is_listed_by_its_line_and_the_rest_are_kept(tmp_path):
    files = {
        "wav.scp": "../r x.wav\n",
        "segments": "a ../r 0 1\nb ../r 2 1\nc q 0 1\nd ../r 0 -1\n",
        "text": "a x\nd y\na z\ne x\n",
        "spk2gender": "ann f\n",
    }
    found = problems(lay_out(tmp_path / "k", files))
    assert {name: text.split(": ")[0] for name, text in found.items()} == {
        "a": "text:3",
        "b": "segments:2",
        "c": "segments:3",
        "e": "text:4",
    }
    assert {one.name for one in read_utterances(tmp_path / "k") if one.id == "d"} == {"_./r"}  # stays inside out=
    assert Custom(str(tmp_path / "k")).load(tmp_path).groups == {"ann": "f"}
    found = problems(lay_out(tmp_path / "t", {"t.csv": "audio,text\n\na.wav,so, then\nb.wav,x\nb.wav,y\n"}))
    assert found["a"].startswith("t.csv:3: there are over 2 cells") and found["b#2"].startswith("t.csv:5")
    with pytest.raises(CtxamError, match=r"t\.csv:2: a quote is not closed"):
        read_utterances(lay_out(tmp_path / "t", {"t.csv": 'audio,text\na.wav,"so\nb.wav,x\n'}))


def test_commands_run_only_when_allowed_and_show_their_errors(tmp_path):
    soundfile.write(tmp_path / "a.flac", np.full(800, 0.25), 8000)
    failing = f"{sys.executable} -c \"exit('no such disk')\""
    folder = lay_out(tmp_path / "k", {"wav.scp": f"a touch {tmp_path}/ran; cat {tmp_path}/a.flac |\nb {failing}|\n"})
    with pytest.raises(CtxamError, match=r"wav\.scp:1: .* commands=true"):
        read_utterances(folder)
    assert not (tmp_path / "ran").exists()
    assert problems(folder, piped=tmp_path / "piped") == {
        "b": "wav.scp:2: the command failed with status 1: no such disk"
    }
    assert read_audio(read_utterances(folder, tmp_path / "piped")[0])[0].tolist() == [0.25] * 800


def test_timit_has_its_standard_sets_and_phone_maps(tmp_path):
    # A made-up tree in TIMIT's layout: the corpus itself is licensed.
    for name in (
        "TRAIN/DR1/FXYZ0/SA1",
        "TRAIN/DR1/FXYZ0/SX1",
        "test/dr1/mdab0/si2",
        "test/dr1/faks0/si3",
        "test/dr1/mabc0/si4",
    ):
        suffixes = (".WAV", ".WRD", ".PHN") if name.isupper() else (".wav", ".wrd", ".phn")
        texts = "", "1600 8000 bought\n", "0 1600 h#\n1600 3200 bcl\n3200 4000 b\n4000 7000 ao\n7000 8000 q\n"
        lay_out(tmp_path / "t", {name + suffix: text for suffix, text in zip(suffixes, texts, strict=True)})
    for phones, said in (61, "bcl b ao q"), (48, "vcl b ao"), (39, "b aa"):
        corpus = Timit(str(tmp_path / "t"), phones).load(tmp_path)
        assert [[one.id for one in own] for own in (corpus.train, corpus.dev, corpus.test)] == [
            ["fxyz0_sx1"],
            ["faks0_si3"],
            ["mdab0_si2"],
        ]
        assert (corpus.test[0].words, corpus.lexicon.phones) == (tuple(said.split()), sorted(said.split()))
    assert "mdab0_si2 1 0.2500 0.1875 aa\n" in (tmp_path / "corpus/test.ctm").read_text()
    assert {(one.speaker, one.words) for one in read_utterances(tmp_path / "t/TRAIN")} == {("fxyz0", ("bought",))}


@pytest.mark.parametrize(
    ("name", "rate", "gains", "options"),
    [
        ("a.wav", 44_100, [1], {"subtype": "PCM_24"}),
        ("a.wav", 16_000, [0, 1], {"subtype": "FLOAT"}),
        ("a.wav", 16_000, [1, -1], {}),
        ("a.wav", 16_000, [1], {"subtype": "ULAW"}),
        ("a.flac", 22_050, [1, 1, 0], {}),
        ("a.opus", 48_000, [1], {"format": "OGG", "subtype": "OPUS"}),
        ("a.mp3", 32_000, [1, 1], {}),
        ("a.sph", 16_000, [1], {"format": "NIST"}),
    ],
)
def test_every_kind_of_audio_sounds_alike(tmp_path, name, rate, gains, options):
    def heard(path, rate, gains, **options):
        times = np.arange(2 * rate) / rate
        soundfile.write(path, np.outer(0.3 * np.sin(6000 * times) * (times > 1), gains), rate, **options)
        return FilterBank(rate=16_000).extract(Utterance("", path, "", start=0.5, end=2.2), 1.5, "cpu")

    found, clean = heard(tmp_path / name, rate, gains, **options), heard(tmp_path / "clean.wav", 16_000, [1])
    band = clean[100].argmax()
    assert len(found) == len(clean) == 150
    assert found[60:140, band] == pytest.approx(clean[60:140, band], abs=0.3)
    assert found[:40, band].max() < clean[100, band] - 8


def test_bad_audio_says_what_is_wrong(tmp_path, monkeypatch):
    for name in "a.wav", "a.flac":
        soundfile.write(tmp_path / name, np.random.default_rng(0).uniform(-1, 1, 48_000), 16_000)
        (tmp_path / f"cut-{name}").write_bytes((tmp_path / name).read_bytes()[:20_000])
    for name, options, message in [
        ("cut-a.wav", {}, "cut short"),
        ("cut-a.flac", {}, "cut short|cannot be read"),
        ("a.wav", {"start": 2, "end": 4}, "past the end"),
        ("a.wav", {"start": 3.1}, "past the end"),
        ("a.wav", {"channel": 1}, "no such channel"),
    ]:
        with pytest.raises(CtxamError, match=message):
            read_audio(Utterance("", tmp_path / name, "", **options))
    monkeypatch.setattr(audio, "MAX_HOURS", 1 / 3600)
    with pytest.raises(CtxamError, match="hours long"):
        audio.probe(Utterance("", tmp_path / "a.wav", ""))
