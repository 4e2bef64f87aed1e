"""A stranger's recordings, through the commands."""

import shutil

import numpy as np
import pytest
import scipy.signal
import soundfile
import torch
from praatio import textgrid
from support import QUICK, metrics, refused, run_ctxam

import ctxam
from ctxam.features.mel import MFCC
from ctxam.io.ctm import read_ctm

BRIEF = *QUICK, "stages.triphone.iterations=1"


def takes(run, name="test", speaker=0):
    return sorted(sorted((run / "corpus" / name).glob(f"?{name}*"))[speaker].glob("*.wav"))


def text_of(take):
    return take.with_suffix(".txt").read_text().strip()


def tier(path, name):
    return textgrid.openTextgrid(path, includeEmptyIntervals=False).getTier(name).entries


def join(files, path):
    """Write the files end to end, and return their edges in seconds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.concatenate([soundfile.read(file)[0] for file in files]), 16_000)
    return np.cumsum([0, *(soundfile.info(file).duration for file in files)])


def test_narrowband_speech_trains_and_aligns_with_no_lexicon(run, tmp_path):
    folder = tmp_path / "my takes" / "zoë"
    folder.mkdir(parents=True)
    for take in takes(run) + takes(run, speaker=1):
        soundfile.write(folder / f"{take.stem}.WAV", scipy.signal.resample_poly(soundfile.read(take)[0], 1, 2), 8000)
        (folder / f"{take.stem}.TXT").write_text(f"“{text_of(take).capitalize()}!”\r\n", encoding="utf-16")
    run_ctxam("train", "corpus=custom", f"corpus.train={folder.parent}", *BRIEF, f"out={tmp_path / 'run'}")
    model, last = ctxam.load_model(tmp_path / "run/model"), max(folder.glob("*.TXT"))
    assert (model.front_end.extractor.rate, model.lexicon["see"][0].phones) == (8000, ("s", "e", "e"))
    assert len(model.align(last.with_suffix(".WAV"), "Seemless")[0].phones) == 8
    last.write_text("Seemless, 42", encoding="utf-8")
    run_ctxam("align", f"model={tmp_path / 'run/model'}", f"data={folder.parent}", f"out={tmp_path / 'out'}")
    assert [one.label for one in tier(tmp_path / f"out/zoë/{last.stem}.TextGrid", "phones")] == [*"seemless", "<spn>"]
    assert (tmp_path / "out/guessed_words.txt").read_text() == "seemless\ts e e m l e s s\n"


def test_three_utterances_of_features_computed_elsewhere_train(run, tmp_path):
    (tmp_path / "data").mkdir()
    for take in takes(run)[:3]:
        np.save(
            tmp_path / f"data/{take.stem}.npy", MFCC(cepstra=9)(torch.tensor(soundfile.read(take)[0]).float(), 16_000)
        )
        shutil.copy(take.with_suffix(".txt"), tmp_path / "data")
    command = "train", "corpus=custom", f"corpus.train={tmp_path / 'data'}", *BRIEF, f"out={tmp_path / 'run'}"
    assert "features=precomputed" in refused(*command)
    run_ctxam(*command, "features=precomputed")
    words = ctxam.load_model(tmp_path / "run/model").align(tmp_path / f"data/{take.stem}.npy", text_of(take))
    assert ([word.text for word in words], metrics(tmp_path / "run")["skipped"]) == (text_of(take).split(), 0)


def test_intervals_and_tiers_come_back_in_one_textgrid(run, tmp_path):
    files = [*takes(run)[:4], *takes(run, speaker=1)[:4]]
    edges, grid = join(files, tmp_path / "in/day 1/talk.flac"), textgrid.Textgrid()
    entries = [(start, end, text_of(take)) for take, start, end in zip(files, edges, edges[1:], strict=False)]
    grid.addTier(textgrid.IntervalTier("Ann", entries[:4], 0, edges[-1] + 9))
    grid.addTier(textgrid.IntervalTier("Bob", [*entries[4:], (edges[-1] + 2, edges[-1] + 3, "see")], 0, edges[-1] + 9))
    grid.save(str(tmp_path / "in/day 1/talk.TextGrid"), "long_textgrid", True)
    run_ctxam(
        "align",
        f"model={run / 'model'}",
        f"data={tmp_path / 'in'}",
        "states=true",
        "picture=talk-0002",
        f"out={tmp_path / 'out'}",
    )
    truth = read_ctm(run / "corpus/test/truth.ctm")
    expected = [
        start + one.start for take, start in zip(files[4:], edges[4:], strict=False) for one in truth[take.stem]
    ]
    found = tier(tmp_path / "out/day 1/talk.TextGrid", "Bob - phones")
    assert np.median(np.abs(np.subtract([one.start for one in found], expected))) < 0.01
    assert "talk.TextGrid:" in (skipped := (tmp_path / "out/skipped.txt").read_text()) and "past the end" in skipped
    name, *states = (tmp_path / "out/states.txt").read_text().splitlines()[0].split()
    assert (name, len(states)) == ("talk-0001", pytest.approx(100 * edges[1], abs=1))
    assert int(states[0]) in ctxam.load_model(run / "model").hmms.tying.lookup("sil", "sil", "sil")
    assert (tmp_path / "out/picture.png").read_bytes().startswith(b"\x89PNG")


def test_a_long_recording_aligns_decodes_and_trains(run, adapted_run, tmp_path):
    files = takes(run) * 2
    edges, truth = join(files, tmp_path / "in/long.wav"), read_ctm(run / "corpus/test/truth.ctm")
    (tmp_path / "in/long.txt").write_text("\n".join(map(text_of, files)))
    inputs = f"model={adapted_run / 'model'}", f"data={tmp_path / 'in'}"
    run_ctxam("align", *inputs, f"out={tmp_path / 'aligned'}")
    found = tier(tmp_path / "aligned/long.TextGrid", "words")
    firsts = np.cumsum([0, *(len(text_of(take).split()) for take in files)])
    assert edges[-1] > 90 and len(found) == firsts[-1]
    expected = [start + truth[take.stem][0].start for take, start in zip(files, edges, strict=False)]
    assert [found[first].start for first in firsts[:-1]] == pytest.approx(expected, abs=0.05)
    run_ctxam("decode", *inputs, f"lm={run / 'corpus/lm.arpa'}", "times=true", f"out={tmp_path / 'decoded'}")
    assert metrics(tmp_path / "decoded")["wer"]["in"] < 8
    assert read_ctm(tmp_path / "decoded/words.ctm")["long"][-1].end == pytest.approx(found[-1].end, abs=0.05)
    command = (
        "train",
        "corpus=custom",
        f"corpus.train={tmp_path / 'in'}",
        f"corpus.lexicon={run / 'corpus/lexicon.txt'}",
    )
    shutil.copytree(takes(run, "dev")[0].parent, tmp_path / "in/short")
    run_ctxam(*command, *BRIEF, "evaluate=false", f"out={tmp_path / 'run'}")
    frames = ctxam.load_model(tmp_path / "run/model").hmms.tying.occupancy
    assert metrics(tmp_path / "run")["skipped"] == 0
    assert frames[ctxam.load_model(tmp_path / "run/model").hmms.tying.asks < 0].sum() > 100 * edges[-1]


def test_wrong_transcripts_and_wrong_words_fit_worst(run, tmp_path):
    first, second, third, *_ = sorted(shutil.copytree(takes(run)[0].parent, tmp_path / "in/ann").glob("*.txt"))
    first.write_text(" ".join(["moon"] * len(text_of(first).split())))
    second.write_text(text_of(second).split()[0])
    third.write_text(" ".join(["shoe" if text_of(third).startswith("m") else "man", *text_of(third).split()[1:]]))
    run_ctxam("align", f"model={run / 'model'}", f"data={tmp_path / 'in'}", f"out={tmp_path / 'out'}")
    worst = [line.split()[0] for line in (tmp_path / "out/fit.txt").read_text().splitlines()]
    assert (set(worst[:2]), worst[2], len(worst)) == ({first.stem, second.stem}, third.stem, 25)
    rows = (line.split() for line in (tmp_path / "out/word_fit.txt").read_text().splitlines())
    assert next(word for name, _, _, word in rows if name == third.stem) == text_of(third).split()[0]


def test_check_reports_every_problem_before_training(run, tmp_path):
    files = sorted(shutil.copytree(takes(run)[0].parent, tmp_path / "in/ann").glob("*.wav"))
    files[0].write_bytes(files[0].read_bytes()[:9000])
    soundfile.write(files[1], (50 * soundfile.read(files[1])[0]).clip(-1, 1), 16_000)
    soundfile.write(files[2], np.zeros(0), 16_000)
    files[3].with_suffix(".txt").write_text("Moose moose, [cough]")
    files[4].with_suffix(".txt").write_text("coffee " * 200)
    (tmp_path / "lexicon").write_text("broken\n" + (run / "corpus/lexicon.txt").read_text() + "azure AE ZH R\n")
    printed = run_ctxam("check", f"data={tmp_path / 'in'}", f"lexicon={tmp_path / 'lexicon'}")
    for expected in (
        "22 of 25 utterances can be used: 0.01 hours, 1 speakers",
        "2 moose  (M UW S)",
        "1 [cough]  (<spn>)",
        "0 ZH",
        'lexicon:1: "broken" has no phones',
        f"{files[0]}: the file is cut short",
        "samples are clipped",
        f"{files[2]}: the recording is empty",
        f"{files[4]}: 800 phones in",
    ):
        assert expected in printed


def test_letter_case_and_stress_need_not_match(run, tmp_path):
    (tmp_path / "lexicon").write_text((run / "corpus/lexicon.txt").read_text().upper().replace("IY", "IY1"))
    inputs, found = (f"model={run / 'model'}", f"data={takes(run)[0].parent}", f"lm={run / 'corpus/lm.arpa'}"), []
    for more in [], [f"lexicon={tmp_path / 'lexicon'}"]:
        run_ctxam("decode", *inputs, *more, f"out={tmp_path / 'out'}")
        found.append((tmp_path / "out/hyp.txt").read_text())
    assert found[0] == found[1]


def test_decode_lists_times_and_rescores(run, tmp_path):
    inputs, out = (
        (f"model={run / 'model'}", f"data={takes(run)[0].parent}", f"lm={run / 'corpus/lm.arpa'}"),
        tmp_path / "out",
    )
    run_ctxam(
        "decode", *inputs, "nbest=5", "times=true", "lattice_beam=14", "lm_weight=30", "word_penalty=0", f"out={out}"
    )
    best = dict(line.split(maxsplit=1) for line in (out / "hyp.txt").read_text().splitlines())
    rows = [line.split(maxsplit=4) for line in (out / "nbest.txt").read_text().splitlines()]
    assert {name: words for name, rank, _, _, words in rows if rank == "1"} == best
    assert len({(row[0], row[4]) for row in rows}) == len(rows) > 50
    timed = [line.split() for line in (out / "words.ctm").read_text().splitlines()]
    assert [row[4] for row in timed] == " ".join(best.values()).split()
    assert min(float(row[5]) for row in timed) < 0.9 < np.median([float(row[5]) for row in timed]) <= 1
    name, _, _, _, second = next(
        row for row in rows if row[1] == "2" and set(best[row[0]].split()) - set(row[4].split())
    )
    banned = min(set(best[name].split()) - set(second.split()))
    lines = (run / "corpus/lm.arpa").read_text().splitlines()
    (tmp_path / "big").write_text(
        "\n".join(f"-50 {banned}" if line.endswith(f"\t{banned}") else line for line in lines)
    )
    run_ctxam(
        "decode",
        *inputs,
        f"rescore={tmp_path / 'big'}",
        "lattice_beam=14",
        "lm_weight=30",
        "word_penalty=0",
        f"out={out}",
    )
    assert f"{name} {second}\n" in (out / "hyp.txt").read_text()
    assert not (out / "nbest.txt").exists()
