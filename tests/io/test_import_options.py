"""Each option of an imported model's features is honoured, or refused by its name."""

import json
import shutil

import numpy as np
import pytest
import torch
from support import metrics, run_ctxam

import ctxam
from ctxam.features.kaldi import KaldiMFCC
from ctxam.io.kaldi.importing import import_model
from ctxam.text.lexicon_files import as_lexicon

LEXICON = as_lexicon({"see": "S IY"})


@pytest.fixture(scope="module")
def exported(run, tmp_path_factory):
    out = tmp_path_factory.mktemp("exported")
    run_ctxam("export", f"model={run / 'model'}", f"out={out}")
    return out


@pytest.fixture
def front_end(exported, tmp_path):
    """Imports the export as a Kaldi folder with deltas, and with some more files."""

    def imported(**files):
        unwanted = shutil.ignore_patterns("ctxam.json", "final.mat", "splice_opts")
        shutil.copytree(exported, tmp_path / "kaldi", ignore=unwanted, dirs_exist_ok=True)
        for name, text in ({"mfcc.conf": ""} | files).items():
            (tmp_path / "kaldi" / name).write_text(text)
        return import_model(tmp_path / "kaldi", LEXICON).front_end

    return imported


def matrix_text(rows, columns):
    return "[\n" + "\n".join(" ".join(map(str, row)) for row in np.eye(rows, columns)) + " ]\n"


@pytest.mark.parametrize(
    ("files", "settings"),
    [
        ({"cmvn_opts": "--norm-means=0"}, {"normalise": "none"}),
        ({"cmvn_opts": "--norm-vars=f"}, {}),
        ({"cmvn_opts": "--norm_vars=T --norm-means"}, {"normalise": "mean_variance"}),
        ({"norm_vars": "true\n"}, {"normalise": "mean_variance"}),
        ({"mfcc.conf": "--use-energy=F  # why\r\n--dither=1e-5\n"}, {"use_energy": False, "dither": 1e-5}),
        ({"mfcc.conf": "--low-freq=040\n--htk-compat=false\n--vtln-low=50"}, {"low_freq": 40.0}),
        ({"mfcc.conf": "--sample-frequency=8000.0\n--frame-shift=5"}, {"rate": 8000, "hop": 0.005}),
    ],
)
def test_kaldi_s_options_are_read_as_kaldi_reads_them(front_end, files, settings):
    assert front_end(**files).extractor == KaldiMFCC(**settings)


def test_an_error_names_the_file_that_was_read_and_not_its_alternative(front_end, tmp_path):
    front_end()
    (tmp_path / "kaldi/conf").mkdir()
    (tmp_path / "kaldi/mfcc.conf").unlink()
    (tmp_path / "kaldi/conf/mfcc.conf").write_text("\ndither")
    with pytest.raises(ctxam.CtxamError, match=r"kaldi: conf/mfcc\.conf:2: "):
        import_model(tmp_path / "kaldi", LEXICON)
    with pytest.raises(ctxam.CtxamError, match=r"kaldi: final\.mat"):
        front_end(**{"final.mat": "[ 1 2"})


def test_the_window_of_the_deltas_is_honoured(front_end):
    cubes = torch.arange(30.0)[:, None].expand(-1, 13) ** 3
    deltas = front_end(delta_opts="--delta-window=3")(cubes, torch.tensor([0, 30]))[15, 13]
    assert deltas == pytest.approx(sum(step * (15 + step) ** 3 for step in range(-3, 4)) / 28)


@pytest.mark.parametrize(("left", "right"), [(1, 4), (3, 0)])
@pytest.mark.parametrize("toolkit", ["Kaldi", "MFA"])
def test_splicing_may_have_any_two_sides(front_end, toolkit, left, right):
    mfa = {"meta.json": json.dumps({"features": {"splice_left_context": left, "splice_right_context": right}})}
    files = mfa if toolkit == "MFA" else {"splice_opts": f"--left-context={left} --right-context={right}"}
    splice = front_end(**files, **{"final.mat": matrix_text(39, 13 * (left + 1 + right))})
    spliced = splice(torch.arange(30.0)[:, None].expand(-1, 13), torch.tensor([0, 30]))
    assert spliced[15, ::13].tolist() == [15 - left, 16 - left, 17 - left]


def test_mfa_s_uses_cmvn_is_honoured(front_end):
    assert front_end(**{"meta.json": '{"features": {"uses_cmvn": false}}'}).extractor.normalise == "none"


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"mfcc.conf": "\n--htk-compat=true"}, "mfcc.conf:2: the option --htk-compat=true"),
        ({"mfcc.conf": "--hop=1"}, "--hop=1"),
        ({"mfcc.conf": "use-energy=false"}, "is not an option"),
        ({"mfcc.conf": "--use-energy=no"}, "--use-energy=no needs a value such as true"),
        ({"cmvn_opts": "--skip-dims=0:1"}, "--skip-dims=0:1"),
        ({"cmvn_opts": "--norm-means=false --norm-vars=true"}, "Kaldi refuses too"),
        ({"online_cmvn": ""}, "online_cmvn"),
        ({"delta_opts": "--truncate=12"}, "--truncate=12"),
        ({"delta_opts": "--delta-order=3"}, "delta-order 3"),
        ({"delta_opts": "--delta-window=0"}, "delta-window 0"),
        ({"final.mat": matrix_text(39, 13 * 9 + 1)}, "column of offsets"),
    ],
)
def test_any_other_option_is_refused_by_its_name(front_end, files, cause):
    with pytest.raises(ctxam.CtxamError, match=cause):
        front_end(**files)


@pytest.mark.parametrize("fixture", ["run", "adapted_run"])
@pytest.mark.slow
def test_an_export_decodes_as_its_model_does_or_is_refused(request, tmp_path, fixture):
    run = request.getfixturevalue(fixture)
    run_ctxam("export", f"model={run / 'model'}", f"out={tmp_path / 'kaldi'}")
    keys = f"source={tmp_path / 'kaldi'}", f"lexicon={run / 'model/lexicon.txt'}", f"out={tmp_path / 'back'}"
    assert "warning" not in run_ctxam("import", *keys)
    data = f"data={run / 'corpus/test/ftest00'}", f"lm={run / 'corpus/lm.arpa'}"
    for name, model in ("a", run / "model"), ("b", tmp_path / "back"):
        run_ctxam("decode", f"model={model}", *data, f"out={tmp_path / name}")
    assert (tmp_path / "a/hyp.txt").read_text() == (tmp_path / "b/hyp.txt").read_text()
    assert metrics(tmp_path / "b")["wer"]["ftest00"] < 20
    (tmp_path / "kaldi/ctxam.json").unlink()  # as version 0.2 exported it
    assert "its features are unknown" in run_ctxam("import", *keys, status=2)
