"""Parquet, WebDataset and Lhotse Shar give what the same audio gives from a folder."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from sharding import KINDS, write_shards, write_tar
from support import ROOT, model_of, on_ranks, refused, run_ctxam

from ctxam import CtxamError, load_model
from ctxam.corpus.audio import probe, read_audio
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.shards.streams import is_shard

each_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture
def loose(tmp_path):
    for number, suffix in enumerate(["wav", "flac", "ogg", "mp3"] * 3):
        (folder := tmp_path / "loose" / f"s{number % 2}").mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / f"u{number}.{suffix}", np.sin(np.arange(8000 + number) / (3 + number)) / 2, 16_000)
        (folder / f"u{number}.txt").write_text(f"thé {number}", encoding="utf-8")
    return read_utterances(tmp_path / "loose")


def described(utterances):
    return [(one.id, one.speaker, one.text, probe(one), read_audio(one, 0.1, 0.2)[0].tolist()) for one in utterances]


@each_kind
def test_shards_give_the_utterances_of_their_folder(loose, tmp_path, kind):
    assert described(read_utterances(write_shards(kind, tmp_path / "shards", loose))) == described(loose)


@each_kind
@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize("kept", [0, 0.5, 1536])
def test_a_damaged_shard_is_named_and_skipped_whole(loose, tmp_path, caplog, kind, number, kept):
    folder = write_shards(kind, tmp_path / "shards", loose)
    shard = sorted(filter(is_shard, folder.iterdir()))[number]
    shard.write_bytes((data := shard.read_bytes())[: int(kept if kept > 1 else kept * len(data))])
    utterances = read_utterances(folder)
    assert [one.id for one in utterances if one.problem] == [shard.name] and len(utterances) == 9
    assert f"{shard}: this shard is damaged" in caplog.text


def test_one_bad_sample_does_not_lose_its_shard(loose, tmp_path):
    sound = loose[0].audio.read_bytes()
    members = [("README", b"x"), ("ann/a.b.wav", sound), ("ann/a.b.txt", b"see"), ("c.wav", b"junk"), ("d.wav", sound)]
    write_tar(tmp_path / "all.tar", [*members, ("d.json", b"[")])
    good, *bad = read_utterances(tmp_path / "all.tar")
    assert (good.id, good.speaker, good.text, good.problem) == ("ann/a.b", "ann", "see", "")
    assert ['sample "c": ' in bad[0].problem, "JSON" in bad[1].problem] == [True, True]


def test_splits_are_not_mixed_and_a_pattern_chooses(loose, tmp_path):
    folder = write_shards("parquet", tmp_path / "shards", loose)
    (folder / "train-00002.parquet").rename(folder / "test-00000.parquet")
    with pytest.raises(CtxamError, match=r"the splits test, train.*-\*\.parquet"):
        read_utterances(folder)
    assert "8 of 8 utterances" in run_ctxam("check", f"data={folder}/train-*.parquet", "anchor=true")
    assert [bool(one.problem) for one in read_utterances(folder / "train-{00001..00002}.parquet")].count(True) == 1


def test_an_archive_beside_its_own_audio_is_no_shard(loose, tmp_path):
    write_tar(tmp_path / "loose/all.tar.gz", [("x.wav", loose[0].audio.read_bytes())])
    assert read_utterances(tmp_path / "loose") == loose


def test_the_supervisions_of_a_cut_are_parts_of_it(loose, tmp_path):
    parts = [{"id": name, "start": start, "duration": 0.2, "text": name} for name, start in (("a", 0), ("b", 0.25))]
    (tmp_path / "shar").mkdir()
    (tmp_path / "shar/cuts.0.jsonl").write_text(
        json.dumps({"id": "c", "start": 9, "duration": 0.5, "supervisions": parts})
    )
    write_tar(tmp_path / "shar/recording.0.tar", [("c.wav", loose[0].audio.read_bytes())])
    assert [(one.name, one.start, one.end) for one in read_utterances(tmp_path / "shar")] == [
        ("c", 0, 0.2),
        ("c", 0.25, 0.45),
    ]


def test_without_pyarrow_the_extra_is_named(loose, tmp_path, monkeypatch):
    folder = write_shards("parquet", tmp_path / "shards", loose)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    assert "ctxam[parquet]" in refused("check", f"data={folder}")


def training(run, data, out):
    stages = "stages.monophone.iterations=4", "stages.monophone.soft_iterations=3", "stages.triphone.iterations=1"
    corpus = "corpus=custom", f"corpus.train={data}", f"corpus.lexicon={run / 'corpus/lexicon.txt'}"
    return "train", *corpus, *stages, "evaluate=false", f"out={out}"


@pytest.mark.thorough
def test_training_gives_the_folder_s_model_and_each_rank_opens_only_its_own_shards(run, tmp_path):
    utterances = read_utterances(run / "corpus/test")
    run_ctxam(*training(run, run / "corpus/test", tmp_path / "folder"))
    for kind in KINDS:
        run_ctxam(*training(run, write_shards(kind, tmp_path / kind, utterances), tmp_path / f"{kind}-run"))
        assert model_of(tmp_path / f"{kind}-run") == model_of(tmp_path / "folder")
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        "sys.addaudithook(lambda event, values: event == 'open' and 'shard-' in str(values[0])"
        " and print('opened', values[0], file=sys.stderr))"
    )
    environment = {**os.environ, "PYTHONPATH": f"{tmp_path}:{ROOT}"}
    printed = on_ranks(3, *training(run, tmp_path / "webdataset", tmp_path / "ranks"), env=environment)
    opened = [{Path(line).name[:9] for line in own.splitlines() if line.startswith("opened")} for own in printed]
    assert opened == [{"shard-000"}, {"shard-001"}, {"shard-002"}]
    means = (load_model(tmp_path / name / "model").scorer.means for name in ("ranks", "folder"))
    torch.testing.assert_close(*means, atol=1e-2, rtol=0)


def test_shards_are_aligned_refined_cut_and_viewed_as_their_folder_is(run, tmp_path):
    folder = write_shards("parquet", tmp_path / "shards", read_utterances(run / "corpus/test"))
    keys = "align", f"model={run / 'model'}", "refine=true"
    for name, data in ("a", run / "corpus/test"), ("b", folder):
        run_ctxam(*keys, f"data={data}", "formats=[ctm,clips]", f"out={tmp_path / name}")
    assert (tmp_path / "a/words.ctm").read_text() == (tmp_path / "b/words.ctm").read_text()
    run_ctxam("view", f"alignments={tmp_path / 'b'}")
    assert "formats=[clips]" in refused(*keys, f"data={folder}", "formats=[kaldi]", f"out={tmp_path / 'c'}")
