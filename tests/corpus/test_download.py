import gzip
import io
import runpy
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import soundfile
from support import ROOT

from ctxam import CtxamError
from ctxam.corpus.audio import read_audio
from ctxam.corpus.corpora import LibriSpeech
from ctxam.corpus.download import fetch_folder
from ctxam.text.arpa import arpa_words


def archive(files):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as tar:
        for name, text in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(text)
            tar.addfile(member, io.BytesIO(text))
    return content.getvalue()


@pytest.fixture
def server(monkeypatch):
    """A loopback server: its address, and the files that it serves."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    files = {}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path not in files:
                return self.send_error(404)
            self.send_response(200)
            self.send_header("Content-Length", len(files[self.path]) + 9 * ("cut" in self.path))
            self.end_headers()
            self.wfile.write(files[self.path])

    with HTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}", files
        running.shutdown()


def test_librispeech_is_fetched_once_in_its_official_layout(server, tmp_path):
    url, files = server
    for name in "train-clean-100", "dev-clean", "test-clean":
        folder = f"LibriSpeech/{name}/1/2"
        files[f"/12/{name}.tar.gz"] = archive({f"{folder}/1-2.trans.txt": b"1-2-0 A\n", f"{folder}/1-2-0.flac": b"x"})
    files |= {"/11/librispeech-lexicon.txt": b"A  AH0\n", "/11/3-gram.pruned.3e-7.arpa.gz": b"lm"}
    source = LibriSpeech(str(tmp_path / "corpus"), download=True, url=url)
    corpus = source.load(tmp_path)
    assert (corpus.test[0].words, corpus.train[0].audio.read_bytes(), corpus.lm.read_bytes()) == (("A",), b"x", b"lm")
    files.clear()
    assert source.load(tmp_path) == corpus


@pytest.mark.parametrize(
    ("name", "message"), [("absent", "404"), ("cut", "download failed"), ("junk", "unpacked"), ("escape", "unpacked")]
)
def test_a_failed_download_leaves_no_corpus(server, tmp_path, name, message):
    url, files = server
    files |= {"/cut": archive({"a/b": b"x"}), "/junk": b"<html>", "/escape": archive({"a/../outside": b"x"})}
    with pytest.raises(CtxamError, match=message):
        fetch_folder(f"{url}/{name}", "a", tmp_path / "corpus")
    assert {path.name for path in tmp_path.iterdir()} <= {"junk", "escape"}


def test_the_subset_is_built_from_what_was_downloaded(tmp_path):
    downloads, tone = tmp_path / "downloads", np.sin(np.arange(16_000) / 5) / 2
    for folder, speakers in ("train-clean-5", [19]), ("dev/dev-clean", [84, 422, 174]):
        for speaker in speakers:
            chapter = downloads / folder / str(speaker) / "7"
            chapter.mkdir(parents=True)
            for number in range(3):
                soundfile.write(chapter / f"{speaker}-7-{number}.flac", tone, 16_000)
            (chapter / f"{speaker}-7.trans.txt").write_text("".join(f"{speaker}-7-{n} SEE ME\n" for n in range(3)))
    (downloads / "dev/SPEAKERS.TXT").write_text("19 | F | train-clean-100 | 25.19 | A\n")
    (downloads / "librispeech-lm-norm.txt.gz").write_bytes(gzip.compress(b"SEE THE MOON\n" * 200))
    (downloads / "cmudict.dict").write_text("see S IY1\nme M IY1 # a note\nmoon M UW1 N\nmoon(2) M UW0\nnew N UW1\n")
    recipe = runpy.run_path(str(ROOT / "recipes/librispeech/build_subset.py"))
    recipe["main"].__globals__["SPEAKER_SECONDS"] = 1.5
    recipe["main"](tmp_path)
    corpus = LibriSpeech(str(tmp_path)).load(tmp_path)
    assert [[one.id for one in part] for part in (corpus.dev, corpus.test)] == [
        ["84-7-0", "84-7-1"],
        ["422-7-0", "422-7-1"],
    ]
    assert (sorted(corpus.lexicon), sorted(arpa_words(corpus.lm))) == (["ME", "MOON", "SEE"], ["MOON", "SEE"])
    samples, rate = read_audio(corpus.train[0])
    assert rate == 16_000 and np.corrcoef(samples[:16_000], tone)[0, 1] > 0.95
