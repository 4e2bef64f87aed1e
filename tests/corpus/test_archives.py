"""Kaldi's own copy-feats and copy-int-vector wrote `kaldi/`. Each `.txt` is what copy-feats reads from its `.ark`."""

import io
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from support import damaged, edits

from ctxam import CtxamError
from ctxam.corpus.archives import write_integers, write_matrix
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.matrices import matrix_shape, read_matrix
from ctxam.corpus.utterance import Utterance
from ctxam.io.kaldi.stream import Stream

KALDI = Path(__file__).parent / "kaldi"
ARCHIVES = "FM.ark", "CM.ark", "CM2.ark", "CM3.ark", "FM.txt"


def expected(name):
    entries = re.findall(r"(\w+) +\[(.*?)\]", (KALDI / name).with_suffix(".txt").read_text(), re.DOTALL)
    return {key: np.loadtxt(io.StringIO(rows)) for key, rows in entries}


def at(path, offset):
    return Utterance("a", path, features=(path, offset))


@pytest.mark.parametrize("name", ARCHIVES)
def test_an_archive_gives_what_copy_feats_reads_from_it(tmp_path, name):
    data, matrices = (KALDI / name).read_bytes(), expected(name)
    lines = (f"{key} {KALDI / name}:{data.index(key.encode()) + len(key) + 1}\n" for key in matrices)
    (tmp_path / "feats.scp").write_text("".join(lines))
    utterances = read_utterances(tmp_path)
    assert [one.id for one in utterances] == ["long", "short"]
    for one in utterances:
        np.testing.assert_allclose(read_matrix(one), matrices[one.id], atol=1e-5)
        assert matrix_shape(one) == matrices[one.id].shape


def test_a_model_s_matrix_may_be_compressed():
    matrix = Stream((KALDI / "CM.ark").read_bytes().removeprefix(b"long "), "final.mat").array(2)
    np.testing.assert_allclose(matrix, expected("CM.ark")["long"], atol=1e-5)


def test_archives_are_written_byte_for_byte_as_kaldi_writes_them():
    matrices, integers, data = io.BytesIO(), io.BytesIO(), (KALDI / "FM.ark").read_bytes()
    for key in "long", "short":
        write_matrix(matrices, key, read_matrix(at(KALDI / "FM.ark", data.index(key.encode()) + len(key) + 1)))
    write_integers(integers, "a", np.array([3, 1, 70_000]))
    assert (matrices.getvalue(), integers.getvalue()) == (data, (KALDI / "integers.ark").read_bytes())


def test_doubles_and_npy_files_are_read_and_nothing_is_unpickled(tmp_path):
    values, path = np.arange(6.0).reshape(3, 2), tmp_path / "a.npy"
    np.save(path, values)
    (tmp_path / "doubles").write_bytes(b"\0BDM \4\3\0\0\0\4\2\0\0\0" + values.tobytes())
    for one in at(path, 0), at(tmp_path / "doubles", 0):
        assert read_matrix(one).tolist() == values.tolist() and matrix_shape(one) == (3, 2)
    np.save(path, np.array([{}]), allow_pickle=True)
    (tmp_path / "pickled").write_bytes(b"PKL" + pickle.dumps(values))
    for name in "a.npy", "pickled":
        with pytest.raises(CtxamError, match=rf"{name} cannot be read \(it is not a matrix"):
            read_matrix(at(tmp_path / name, 0))


@pytest.mark.parametrize("name", ARCHIVES)
@given(changes=edits())
def test_a_damaged_archive_is_refused_by_name_or_gives_finite_frames(tmp_path, name, changes):
    (tmp_path / name).write_bytes(damaged((KALDI / name).read_bytes()[:200], changes))
    try:
        frames = read_matrix(at(tmp_path / name, len("long ")))
    except CtxamError as error:
        assert name in str(error)
    else:
        assert np.isfinite(frames).all() and frames.shape == matrix_shape(at(tmp_path / name, len("long ")))
