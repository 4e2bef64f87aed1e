import io
import logging
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.console import Console

from ctxam import CtxamError
from ctxam.runtime import files, progress
from ctxam.runtime.files import atomic, claim
from ctxam.runtime.ranks import Ranks


@given(st.lists(st.integers(1, 100), max_size=30), st.integers(1, 9))
def test_ranks_share_all_items_about_evenly(costs, size):
    shares = [Ranks(rank, size).share(costs) for rank in range(size)]
    assert [index for share in shares for index in share] == list(range(len(costs)))
    assert all(sum(costs[index] for index in share) <= sum(costs) / size + max(costs, default=0) for share in shares)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(OSError, match="full"), atomic(tmp_path / "file") as scratch:
        scratch.write_text("half")
        raise OSError("full")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_folder_is_claimed_only_if_it_is_free_and_ours(tmp_path):
    with claim(tmp_path / "run", "train"), pytest.raises(CtxamError, match="Another run"):
        claim(tmp_path / "run", "train").__enter__()
    for folder, command, message in (tmp_path / "run", "align", "ctxam train"), (tmp_path, "train", "did not write"):
        with pytest.raises(CtxamError, match=message):
            claim(folder, command).__enter__()


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_on_a_terminal_and_lines_elsewhere(tmp_path, monkeypatch, terminal):
    screen = io.StringIO()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "console", Console(file=screen, force_terminal=terminal, width=100))
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", -1)
    monkeypatch.setattr(progress, "_bars", progress._bars.__wrapped__)
    with progress.reporting(tmp_path / "log"):
        assert list(progress.track("abc", "Working", 3)) == ["a", "b", "c"]
    assert ("━" in screen.getvalue(), "Working: 2 of 3" in (tmp_path / "log").read_text()) == (terminal, not terminal)
    assert not logging.getLogger("ctxam").handlers


def test_a_slow_first_item_does_not_count_towards_the_time_left(tmp_path, monkeypatch):
    monkeypatch.setattr(progress, "console", Console(file=io.StringIO(), force_terminal=False))
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=iter([500, 515, 530, 545, 560]).__next__))
    with progress.reporting(tmp_path / "log"):
        list(progress.track("abcde", "Working", 5))
    (line,) = (tmp_path / "log").read_text().splitlines()
    assert line.endswith("Working: 3 of 5, about 30 s left")


def test_a_large_files_digest_follows_its_content(tmp_path, monkeypatch):
    path = tmp_path / "large"
    path.write_text("first")
    expected = files.file_digest(path)
    monkeypatch.setattr(files, "LARGE_BYTES", 0)
    assert files.file_digest(path) == expected
    path.write_text("another")
    assert files.file_digest(path) != expected


def test_a_batch_is_mapped_while_the_next_is_made():
    import threading

    import torch

    from ctxam.runtime.threads import map_behind

    making_second, before = threading.Event(), torch.get_num_threads()

    def batches():
        yield range(40)
        making_second.set()
        yield range(40, 50)

    torch.set_num_threads(2)
    try:
        assert list(map_behind(lambda item: making_second.wait(30) and item, batches())) == list(range(50))
    finally:
        torch.set_num_threads(before)
