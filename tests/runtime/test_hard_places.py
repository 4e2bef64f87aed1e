"""Containers with no home, full disks, damaged caches and models, and inputs whose fault must be named."""

import bz2
import errno
import json
import logging
import lzma
import os
import pwd
import resource
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
from safekeeping import copy_corpus, training
from support import STORED, python, refused, run_ctxam, takes

import ctxam
from ctxam.runtime import caches
from ctxam.runtime.progress import log, reporting
from ctxam.search import language
from ctxam.text.arpa import read_arpa
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.training.stages import Chain, Network


@pytest.fixture
def decode(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys = f"model={run / 'model'}", f"data={takes(run, 1)[0].audio}", f"lm={run / 'corpus/lm.arpa'}", "out=decoded"
    return partial(run_ctxam, "decode", *keys)


@pytest.fixture
def no_home(monkeypatch):
    for name in "HOME", "XDG_CACHE_HOME", "CTXAM_CACHE":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    caches._temporary_cache.cache_clear()


@pytest.mark.parametrize("large", [False, True])
def test_with_no_home_or_no_writable_cache_a_temporary_one_is_used(decode, no_home, monkeypatch, large):
    monkeypatch.setattr(language, "GRAPH_NGRAMS", 1 if large else language.GRAPH_NGRAMS)
    Path("file").touch()
    assert "(there is no home folder), so a temporary one is used" in decode()
    assert "Set cache=" in decode("cache=file/cache")
    assert sorted(os.listdir()) == ["decoded", "file"]


def test_the_key_cache_also_holds_the_letter_to_sound_model(run, no_home, tmp_path, monkeypatch):
    monkeypatch.setattr("ctxam.text.letter_to_sound.CACHED_WORDS", 1)
    shutil.copy(takes(run, 1)[0].audio, tmp_path / "a.wav")
    (tmp_path / "a.txt").write_text("see sheen")
    keys = (
        f"model={run / 'model'}",
        f"data={tmp_path / 'a.wav'}",
        f"cache={tmp_path / 'cache'}",
        f"out={tmp_path / 'out'}",
    )
    assert "cache" not in run_ctxam("align", *keys).replace(str(tmp_path), "")
    (entry,) = (tmp_path / "cache/letter-to-sound").iterdir()
    entry.write_text("")
    assert "is damaged" in run_ctxam("align", *keys) and entry.read_text()


@pytest.mark.parametrize("name", ["entries.npy", "words.json", "pruned.arpa"])
def test_a_damaged_index_of_a_large_language_model_is_made_again(decode, monkeypatch, name):
    monkeypatch.setattr(language, "GRAPH_NGRAMS", 1)
    decode("cache=cache")
    words, (path,) = Path("decoded/hyp.txt").read_text(), Path("cache").rglob(name)
    os.truncate(path, path.stat().st_size // 2)
    assert "is damaged" in decode("cache=cache") and Path("decoded/hyp.txt").read_text() == words


@pytest.mark.slow
def test_damaged_compiled_kernels_are_compiled_again(tmp_path):
    (tmp_path / "adding.py").write_text(
        "from ctxam.kernels.compiled import kernel\n@kernel\ndef add(a): return a + 1\n"
    )
    add = partial(
        python, "-c", "import adding; print(adding.add(41), adding.add.stats.cache_hits.total())", cwd=tmp_path
    )
    assert add().split() == ["42", "0"]
    for suffix in ".nbi", ".nbc":
        (path,) = tmp_path.rglob(f"*{suffix}")
        path.write_bytes(b"")
        printed = add()
        assert printed.startswith("42 0") and "damaged" in printed
    assert add().split() == ["42", "1"]


@pytest.mark.slow
def test_of_two_processes_that_need_a_kernel_only_one_compiles_it(tmp_path):
    (tmp_path / "adding.py").write_text(
        "from ctxam.kernels.compiled import kernel\n@kernel\ndef add(a): return a + 1\n"
    )
    code = "import adding; print(adding.add(41), adding.add.stats.cache_hits.total())"
    with ThreadPoolExecutor(2) as pool:
        printed = pool.map(lambda _: python("-c", code, cwd=tmp_path).split(), range(2))
    assert sorted(printed) == [["42", "0"], ["42", "1"]]


def test_a_write_that_fails_names_the_file_and_the_cause(run, tmp_path):
    command = training(copy_corpus(run, tmp_path / "data"), tmp_path / "run")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        printed = run_ctxam(*command, status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert f"error: {tmp_path / 'run/features'}" in printed and f".npy: {os.strerror(errno.EFBIG)}" in printed
    run_ctxam(*command)


def test_a_log_on_a_full_disk_says_so_once(capsys):
    with reporting(Path("/dev/full")):
        for _ in range(2):
            log.info("Working.")
    printed = capsys.readouterr().err
    assert printed.count("The log is incomplete") == 1 and "Traceback" not in printed


@pytest.mark.parametrize("compress", [bz2.compress, lzma.compress])
def test_compressed_text_is_read_whatever_its_name(tmp_path, compress):
    text = str(estimate_ngrams([["café", "moon"]] * 3, 2))
    (tmp_path / "plain").write_text(text, encoding="utf-8")
    (tmp_path / "lm").write_bytes(compress(text.encode()))
    assert read_arpa(tmp_path / "lm").orders == read_arpa(tmp_path / "plain").orders
    for data in compress(text.encode())[:-20], compress(text.encode())[:30] + bytes(200):
        (tmp_path / "lm").write_bytes(data)
        with pytest.raises(ctxam.CtxamError, match="lm: the compressed data is damaged or cut short"):
            read_arpa(tmp_path / "lm")


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"mmap lm http://kheafield.com/code format version 5\n", "KenLM"),
        (b"Trie Language Model\3", "sphinx_lm_convert"),
        (b"\x11\0\0\0Darpa Trigram LM", "sphinx_lm_convert"),
        (b"SRILM_BINARY_NGRAM_002\n", "SRILM"),
        (b"\xd6\xfd\xb2\x7e", "OpenFst"),
        (b"\x28\xb5\x2f\xfd", "zstd -d"),
        (b"PK\3\4", "zip"),
    ],
)
def test_a_binary_format_is_named_with_the_way_out(tmp_path, start, name):
    (tmp_path / "lm").write_bytes(start + bytes(100))
    with pytest.raises(ctxam.CtxamError, match=name):
        read_arpa(tmp_path / "lm")


def test_rescoring_counts_the_words_that_its_model_lacks(decode, run):
    Path("other.arpa").write_text(str(estimate_ngrams([["see", "moon"]] * 3, 2)))
    total = len(ctxam.load_model(run / "model").lexicon)
    assert f"other.arpa lacks {total - 2} of the {total} words" in decode("rescore=other.arpa")


@pytest.mark.parametrize("stage", [Network, Chain])
@pytest.mark.parametrize("network", [partial(ctxam.TDNN, width=10**9), partial(ctxam.MLP, width=50_000, layers=10**6)])
def test_a_network_that_cannot_fit_is_refused_before_any_work(stage, network):
    with pytest.raises(ctxam.CtxamError, match=r"with width=\d+.* needs more than the \d+ GiB"):
        stage(network=network)


@pytest.fixture
def saved(tmp_path):
    ctxam.save_model(ctxam.load_model(STORED / "1-list"), tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("lexicon.txt", lambda text: "".join(text.splitlines(keepends=True)[:-1])),
        ("lexicon.txt", lambda text: ""),
        ("model.json", lambda text: text.replace('"hop": 0.01', '"hop": 0.02')),
        ("model.json", lambda text: text[:-9]),
    ],
)
def test_each_file_of_a_model_is_checked(saved, name, change):
    (saved / name).write_text(change((saved / name).read_text()))
    with pytest.raises(ctxam.CtxamError, match=rf"the model is damaged \({name}"):
        ctxam.load_model(saved)


def test_a_model_may_have_other_line_ends_and_a_lexicon_that_was_edited_on_purpose(saved):
    for name in "lexicon.txt", "model.json":
        (saved / name).write_bytes(b"\xef\xbb\xbf" + (saved / name).read_bytes().replace(b"\n", b"\r\n"))
    count = len(ctxam.load_model(saved).lexicon)
    description = json.loads((saved / "model.json").read_bytes())
    description["checksums"]["lexicon.txt"] = None
    (saved / "model.json").write_text(json.dumps(description))
    with (saved / "lexicon.txt").open("a") as file:
        file.write("sea 1 0.5 S IY\n")
    assert len(ctxam.load_model(saved).lexicon) == count + 1


def test_a_released_model_whose_lexicon_ends_within_a_line_gets_a_warning(tmp_path, caplog):
    path = shutil.copytree(STORED / "2-list", tmp_path / "model") / "lexicon.txt"
    path.write_text(path.read_text().rstrip().rpartition(" ")[0])
    with caplog.at_level(logging.WARNING, "ctxam"):
        ctxam.load_model(tmp_path / "model")
    assert "words may be missing" in caplog.text


def test_a_missing_extra_is_not_called_damage(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "transformers", None)
    printed = refused("align", f"model={STORED / '2-fine-tuned'}", f"data={tmp_path}", f"out={tmp_path / 'out'}")
    assert "pip install 'ctxam[pretrained]'" in printed and "damaged" not in printed
