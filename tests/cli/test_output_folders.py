"""Running `align`, `decode` and `export` again into one folder, and one bad file among good ones."""

import json
import os
import shutil
from pathlib import Path

import pytest
import soundfile
from safekeeping import snapshot
from support import refused, run_ctxam, takes

import ctxam
from ctxam.inference import boundaries, state_aligner

OUT = Path("out")


@pytest.fixture
def align(run, tmp_path, monkeypatch):
    """Aligns into `out`, in a working folder whose `data` has the recordings a, b and c."""
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    for name, take in zip("abc", takes(run, 3), strict=True):
        shutil.copy(take.audio, f"data/{name}.wav")
        Path(f"data/{name}.txt").write_text(take.text)
    return lambda *keys, **options: run_ctxam(
        "align", f"model={run / 'model'}", "data=data", "out=out", *keys, **options
    )


def names(pattern):
    return sorted(path.relative_to(OUT).as_posix() for path in OUT.glob(pattern))


def correct(name):
    with (OUT / name).open("a") as file:
        file.write("\n")
    return (OUT / name).read_bytes()


@pytest.mark.parametrize(("form", "name"), [("textgrid", "a.TextGrid"), ("eaf", "a.eaf"), ("srt", "a.srt")])
def test_a_corrected_file_stays_and_the_new_alignment_goes_beside_it(align, form, name):
    align(f"formats=[{form}]")
    corrected = correct(name)
    for _ in range(2):
        assert f"kept as they are: {name}." in align(f"formats=[{form}]")
        assert ((OUT / name).read_bytes(), names("*.new"), names("earlier")) == (corrected, [f"{name}.new"], [])
    Path("data/a.txt").unlink()
    align(f"formats=[{form}]")
    assert ((OUT / name).read_bytes(), names("*.new")) == (corrected, [])


def test_a_refused_run_changes_nothing(align):
    align()
    correct("a.TextGrid")
    before = snapshot(OUT)
    for name in "ab":
        Path(f"data/{name}.txt").unlink()
    assert "2 of 3 utterances cannot be used" in align(status=2)
    assert snapshot(OUT) == before


def test_in_a_folder_of_version_0_2_a_file_s_date_tells_whether_it_was_corrected(align, run):
    align()
    (OUT / ".ctxam/written.json").unlink()
    corrected, earlier = correct("a.TextGrid"), (OUT / "b.TextGrid").read_bytes()
    os.utime(OUT / "a.TextGrid", (2e9, 2e9))
    other = f"model={run / 'stages/monophone/model'}"
    assert "not in data=: b.TextGrid" in align(other, "data=data/c.wav")
    assert "kept as they are: a.TextGrid." in align(other)
    assert (OUT / "a.TextGrid").read_bytes() == corrected
    assert (OUT / "earlier/2/b.TextGrid").read_bytes() == earlier != (OUT / "b.TextGrid").read_bytes()


def test_files_that_were_not_asked_for_again_stay_only_while_they_are_true(align):
    align("formats=[json,ctm,kaldi]", "states=true", "picture=a")
    run_ctxam("view", "alignments=out")
    align("formats=[textgrid]")
    assert all((OUT / name).exists() for name in ("a.json", "words.ctm", "kaldi/text", "picture.png", "view.html"))
    assert not (OUT / "states.txt").exists()
    edited = correct("words.ctm")
    Path("data/a.txt").write_text("see")
    align("formats=[textgrid]")
    assert names("*.json") + names("*.ctm") + names("kaldi") + names("*.png") + names("*.html") == ["b.json", "c.json"]
    assert (OUT / "earlier/1/words.ctm").read_bytes() == edited


def test_alignments_of_other_data_are_named_and_go_aside_when_the_model_changes(align, run):
    align()
    assert "not in data=: b.TextGrid, c.TextGrid" in align("data=data/a.wav")
    assert names("*.TextGrid") == ["a.TextGrid", "b.TextGrid", "c.TextGrid"]
    align("data=data/a.wav", f"model={run / 'stages/monophone/model'}")
    assert names("**/*.TextGrid") == ["a.TextGrid", "earlier/1/b.TextGrid", "earlier/1/c.TextGrid"]
    from ctxam.io.timed_labels import read_timed

    assert list(read_timed(OUT)) == ["a"]


def test_decoding_leaves_no_earlier_reference_and_keeps_an_edited_hypothesis(align, run):
    command = "decode", f"model={run / 'model'}", "data=data", f"lm={run / 'corpus/lm.arpa'}", "out=out"
    run_ctxam(*command, "nbest=2")
    edited = correct("hyp.txt")
    for path in Path("data").glob("*.txt"):
        path.unlink()
    run_ctxam(*command)
    assert names("*.txt") == ["hyp.txt", "skipped.txt"] and (OUT / "earlier/1/hyp.txt").read_bytes() == edited
    before = snapshot(OUT)
    refused(*command, "lm=data/a.wav")
    assert snapshot(OUT) == before


@pytest.mark.parametrize("pair", [("10:30", "10_30"), ("a b", "a_b"), ("x?", "x*"), ("y" * 250 + "1", "y" * 250 + "2")])
def test_recordings_whose_names_would_collide_stay_apart(align, pair):
    texts = {}
    for old, new in zip("ab", pair, strict=True):
        texts[str(Path(f"data/{old}.wav").rename(f"data/{new}.wav").absolute())] = Path(f"data/{old}.txt").read_text()
        Path(f"data/{old}.txt").rename(f"data/{new}.txt")
    assert "would share a name" in align("formats=[textgrid,kaldi]")
    assert len(names("*.TextGrid")) == 3
    audio, recordings, said = (
        dict(line.split(" ", 1) for line in (OUT / "kaldi" / name).read_text().splitlines())
        for name in ("wav.scp", "segments", "text")
    )
    assert texts.items() <= {(audio[recordings[name].split()[0]], text) for name, text in said.items()}


def test_a_list_may_have_two_files_that_differ_only_in_their_suffix(align):
    soundfile.write("data/a.flac", *soundfile.read("data/b.wav"))
    rows = [
        {"id": name, "audio": file, "text": Path(f"data/{name}.txt").read_text()}
        for name, file in (("a", "a.wav"), ("b", "a.flac"))
    ]
    Path("data/list.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    align("data=data/list.jsonl")
    assert names("*.TextGrid") == ["a.flac.TextGrid", "a.wav.TextGrid"]


@pytest.mark.parametrize(("words", "cause"), [(40_000, "far more than can be said"), (2000, "needs at least")])
def test_a_text_that_is_far_too_long_gets_no_graph_and_stops_no_other(align, monkeypatch, words, cause):
    sizes, compile_transcripts = [], state_aligner.compile_transcripts
    monkeypatch.setattr(
        state_aligner,
        "compile_transcripts",
        lambda tokens, *rest: sizes.extend(map(len, tokens)) or compile_transcripts(tokens, *rest),
    )
    Path("data/b.txt").write_text(("жук " if words > 2000 else "see ") * words, encoding="utf-8")
    assert "Aligned 2 of 3" in align()
    assert cause in (OUT / "skipped.txt").read_text() and max(sizes) < 500


@pytest.mark.parametrize("rate", [50, 2**30 + 1])
def test_an_absurd_sample_rate_stops_no_other(align, rate):
    soundfile.write("data/b.wav", soundfile.read("data/b.wav")[0], rate)
    assert "Aligned 2 of 3" in align()
    assert f"its sample rate is {rate:,} Hz" in (OUT / "skipped.txt").read_text()


def test_audio_that_fails_when_it_is_read_again_stops_no_other(align, monkeypatch):
    def read_audio(utterance, *span, read=boundaries.read_audio):
        if utterance.id == "b":
            raise ctxam.CtxamError("b.wav has gone.")
        return read(utterance, *span)

    monkeypatch.setattr(boundaries, "read_audio", read_audio)
    assert "Aligned 2 of 3" in align("refine=true")
    assert (OUT / "skipped.txt").read_text() == "b\tb.wav has gone.\n"


def test_a_picture_warns_of_letters_that_no_font_has(align, monkeypatch):
    from PIL import Image

    monkeypatch.setattr("ctxam.report.pictures.FONTS", ())
    assert "boxes" not in align("picture=a")
    with Image.open(OUT / "picture.png") as picture:
        assert picture.width > 500 and picture.convert("L").getextrema() == (0, 255)
    for suffix in "wav", "txt":
        Path(f"data/a.{suffix}").rename(f"data/語.{suffix}")
    assert "boxes for 語" in align("picture=語")
