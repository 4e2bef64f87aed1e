"""Recordings with long pauses, and transcripts that differ from what was said."""

import csv
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from praatio import textgrid
from support import refused, run_ctxam, takes

import ctxam
from ctxam.corpus.audio import read_audio
from ctxam.corpus.layouts import read_utterances
from ctxam.inference.anchors import RUN, shared_runs
from ctxam.training.stages import FlatStart

RATE = 16_000


def starts(words):
    return np.array([word.start for word in words])


@pytest.mark.parametrize("kind", ["zeros", "hiss", "hum"])
def test_a_long_pause_anywhere_moves_no_word(adapted_run, kind):
    model, pair = ctxam.load_model(adapted_run / "model"), takes(adapted_run, 2)
    first, second = (read_audio(one)[0] for one in pair)
    text = " ".join(one.text for one in pair)
    pause = {
        "zeros": np.zeros(40 * RATE),
        "hiss": np.random.default_rng(0).normal(0, first[:400].std(), 40 * RATE),
        "hum": first[:400].std()
        * (np.sin(np.arange(40 * RATE) / 50) + np.random.default_rng(0).normal(0, 1, 40 * RATE)),
    }[kind].astype(np.float32)
    usual = model.align(np.concatenate([first, second]), text, sample_rate=RATE)
    paused = ctxam.Utterance("a", np.concatenate([pause, first, pause, second, pause]), text=text, sample_rate=RATE)
    (result,) = ctxam.Aligner(model).align([paused])
    shifts = np.where(np.arange(len(usual)) < len(pair[0].words), 40, 80)
    assert starts(result.words) - shifts == pytest.approx(starts(usual), abs=0.031)
    assert len(result.states) == pytest.approx(len(paused.audio) / 160, abs=1)


def test_a_speaker_s_label_is_unspoken_and_a_dash_divides(run):
    (utterance,) = takes(run, 1)
    model, words = ctxam.load_model(run / "model"), utterance.words
    text = f"Moon: {words[0]}—{' '.join(words[1:])}"
    (result,) = ctxam.Aligner(model).align([ctxam.Utterance("a", utterance.audio, text=text)])
    assert result.unspoken == [("Moon:", (0, 5))]
    assert starts(result.words).tolist() == starts(model.align(utterance.audio, utterance.text)).tolist()
    assert [text[slice(*word.span)] for word in result.words] == [f"{words[0]}—", *words[1:]]


@given(st.lists(st.integers(0, 30), max_size=5, unique=True))
def test_what_is_left_of_a_text_is_found_in_it(lost):
    written = list(map(str, range(31)))
    heard = [word if int(word) not in lost else "x" for word in written]
    in_runs = {at + step for at in range(32 - RUN) for step in range(RUN) if "x" not in heard[at : at + RUN]}
    assert shared_runs(["y", *heard], written) == [(at + 1, at) for at in sorted(in_runs)]


def test_speech_without_text_and_text_without_speech_are_passed_over(run):
    said, model = takes(run, 24), ctxam.load_model(run / "model")
    samples = np.concatenate([read_audio(one)[0] for one in said])
    clean = model.align(samples, " ".join(one.text for one in said), sample_rate=RATE)
    owners = np.repeat(np.arange(24), [len(one.words) for one in said])
    foreign = " ".join(one.text for one in read_utterances(run / "corpus/train")[:3])
    parts = [*(one.text for one in said[4:10]), foreign, *(one.text for one in said[10:15] + said[18:])]
    utterance = ctxam.Utterance("a", samples, text="\n".join(parts), sample_rate=RATE)
    (result,) = ctxam.Aligner(model, anchor=True).align([utterance])
    expected = starts(clean)[(owners >= 4) & ~np.isin(owners, [15, 16, 17])]
    assert np.mean(np.abs(expected[:, None] - starts(result.words)).min(1) < 0.05) > 0.95
    assert abs(len(result.unspoken) - len(foreign.split())) <= 1 and len(result.breaks) == 2


@pytest.fixture(scope="module")
def aligned_run(run, tmp_path_factory):
    """Two speakers in a TextGrid that also has a point tier, in every format."""
    folder, pair = tmp_path_factory.mktemp("formats"), takes(run, 2)
    (folder / "in").mkdir()
    first, second = (read_audio(one)[0] for one in pair)
    soundfile.write(folder / "in/a.wav", np.concatenate([first, second]), RATE)
    middle, end = len(first) / RATE, (len(first) + len(second)) / RATE
    grid = textgrid.Textgrid(0, end)
    grid.addTier(textgrid.IntervalTier("Zoe", [(middle, end, f"{pair[1].text} </script>{{a}}&")], 0, end))
    grid.addTier(textgrid.PointTier("events", [(0.5, "door")], 0, end))
    grid.addTier(textgrid.IntervalTier("=Ann", [(0, middle, f"Moon: {pair[0].text}")], 0, end))
    grid.save(str(folder / "in/a.TextGrid"), "long_textgrid", True)
    keys = f"model={run / 'model'}", f"data={folder / 'in'}", f"out={folder / 'out'}", "clock=recording"
    run_ctxam("align", *keys, "formats=[textgrid,ctm,json,csv,srt,vtt,eaf,kaldi,lhotse]")
    return folder / "out"


def test_all_formats_agree_in_the_recording_s_clock(aligned_run):
    words = json.loads((aligned_run / "a.json").read_text())["words"]
    assert [words[0][key] for key in ("text", "span", "start", "phones")] == ["Moon:", [0, 5], None, []]
    times = [word["start"] for word in words[1:]]
    grid = textgrid.openTextgrid(str(aligned_run / "a.TextGrid"), False)
    assert grid.tierNames == ("Zoe", "events", "=Ann", "Zoe - words", "Zoe - phones", "=Ann - words", "=Ann - phones")
    assert [one.start for name in ("=Ann", "Zoe") for one in grid.getTier(f"{name} - words").entries] == times
    assert [float(line.split()[2]) for line in (aligned_run / "words.ctm").open()] == pytest.approx(times, abs=1e-3)
    rows = list(csv.DictReader((aligned_run / "a.csv").open()))
    assert [float(row["start"]) for row in rows[1:]] == times and rows[0]["speaker"] == "'=Ann"


@pytest.mark.parametrize("suffix", [".TextGrid", ".srt", ".vtt", ".eaf", ".json"])
def test_our_own_output_reads_back_as_what_was_said(aligned_run, tmp_path, suffix):
    for path in aligned_run.parent / "in/a.wav", aligned_run / f"a{suffix}":
        shutil.copy(path, tmp_path)
    words = json.loads((aligned_run / "a.json").read_text())["words"][suffix != ".json" :]
    read = sorted(read_utterances(tmp_path), key=lambda one: one.start)
    said = "".join(word["text"] for word in words)
    assert "".join("".join(one.words) for one in read).split("<")[0] == said.split("<")[0]


@pytest.mark.parametrize("name", ["kaldi", "lhotse"])
def test_the_segments_can_be_trained_on(aligned_run, run, name):
    segments = read_utterances(aligned_run / name)
    assert (segments[0].speaker, segments[0].text) == ("=Ann", takes(run, 1)[0].text)
    assert all(result.goodness > -3 for result in ctxam.Aligner(ctxam.load_model(run / "model")).align(segments[:1]))


def test_the_page_replaces_no_other_file(aligned_run, tmp_path):
    (tmp_path / "mine.html").write_text("mine")
    assert "not a page that ctxam wrote" in refused(
        "view", f"alignments={aligned_run}", f"out={tmp_path / 'mine.html'}"
    )


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_page_draws_steps_and_plays_in_a_browser(aligned_run, tmp_path):
    page = tmp_path / "view.html"
    run_ctxam("view", f"alignments={aligned_run}", f"out={page}")
    with page.open("a") as file:
        file.write("""<script>
            for (const key of ["ArrowRight", "+", "ArrowRight"]) dispatchEvent(new KeyboardEvent("keydown", {key}));
            const inked = canvas.getContext("2d").getImageData(0, WAVE, canvas.width, SPECTRUM).data.some(Boolean);
            document.title = `${inked} ${view.seconds} ${byId("status").dataset.played}`;
        </script>""")
    options = (
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path}",
        "--dump-dom",
    )
    shown = subprocess.run(["chromium", *options, page.as_uri()], capture_output=True, text=True, timeout=120).stdout
    word = json.loads((aligned_run / "a.json").read_text())["words"][1]
    assert re.search("<title>(.*)</title>", shown)[1] == f"true 3 {word['start']:.3f} {word['end']:.3f}"
    assert "not heard  Moon:" in shown


def test_a_flat_start_needs_no_short_recording(run, tmp_path):
    said = read_utterances(run / "corpus/train")[:70]
    samples = np.concatenate([read_audio(one)[0] for one in said])
    long = ctxam.Utterance("a", samples, text=" ".join(one.text for one in said), sample_rate=RATE)
    model = ctxam.train([long], lexicon=run / "corpus/lexicon.txt", stages=[FlatStart(iterations=7)])
    usual = ctxam.load_model(run / "model").align(said[0].audio, said[0].text)
    assert starts(model.align(said[0].audio, said[0].text)) == pytest.approx(starts(usual), abs=0.05)


def test_a_long_recording_that_cannot_be_cut_is_refused_with_the_way_out():
    noise = np.random.default_rng(0).normal(0, 0.1, 61 * RATE) * np.sin(np.arange(61 * RATE) / 2000)
    with pytest.raises(ctxam.CtxamError, match="init=MODEL"):
        ctxam.train([ctxam.Utterance("a", noise, text="да нет", sample_rate=RATE)], stages=[FlatStart()])
