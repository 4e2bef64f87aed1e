import errno
import json
import os
import signal
import subprocess
import sys
import time

import pytest
import torch
from support import (
    CORPORA,
    QUICK,
    ROOT,
    SMALL,
    go_on,
    metrics,
    model_of,
    needs_an4,
    needs_triton,
    refused,
    run_ctxam,
)

import ctxam
from ctxam.emissions.mixtures import LaplacianMixtures
from ctxam.experiment import checkpoints
from ctxam.hmm.tying import ListTying, StateListTying
from ctxam.io.ctm import read_ctm
from ctxam.model.storage import fingerprint
from ctxam.text.lexicon import Lexicon, Pronunciation
from ctxam.training.stages.pronunciations import PronunciationCounts, reweigh


def test_the_demo_is_learned(run):
    found = metrics(run)
    assert max(found["wer"]["dev"], found["wer"]["test"]) < 5
    assert found["seconds"].keys() == {"features", "training", "graph", "decoding"}
    assert found["stages"]["triphone"]["emissions"] > found["stages"]["monophone"]["emissions"]
    assert found["log_likelihood"] > found["stages"]["monophone"]["log_likelihood"]
    assert ctxam.load_model(run / "model").weights.lm_weight == found["sets"]["test"]["lm_weight"]


def test_speaker_adaptation_raises_the_likelihood(adapted_run):
    found = metrics(adapted_run)
    assert found["stages"]["sat"]["log_likelihood"] > found["stages"]["lda_mllt"]["log_likelihood"] + 1
    assert found["wer"]["test"] < 5


T = "stages.triphone."


def neighbours_matter(model, side):
    """Whether any phone's states depend on its `left` or `right` neighbour."""
    phones = torch.arange(3, len(model.hmms.phones))
    contexts = torch.cartesian_prod(phones, phones, phones, torch.tensor([2]))
    table = model.hmms.tying(contexts).view(len(phones), len(phones), len(phones), -1)
    return bool(table.diff(dim={"left": 0, "right": 2}[side]).any())


def shares_densities(model, _):
    return len(model.scorer.densities) > len(model.scorer.means)


def lists_contexts(model, _):
    return type(model.hmms.tying) is StateListTying and neighbours_matter(model, "left")


# Each variant's overrides, and what is true of its model and its stage's folder but not of the plain stage's.
VARIANTS = {
    "left_biphone": (
        [T + "context=left_biphone", T + "viterbi=false"],
        lambda model, _: not neighbours_matter(model, "right"),
    ),
    "right_biphone": ([T + "context=right_biphone"], lambda model, _: not neighbours_matter(model, "left")),
    "pooled": ([T + "density=pooled"], lambda model, _: len(model.scorer.mixtures().spreads.unique(dim=0)) == 1),
    "one_state": ([T + "context=monophone", T + "states=1"], lambda model, _: model.hmms.phones.states[-1] == 1),
    "word_internal": (
        [T + "cross_word=false", T + "export_statistics=true"],
        lambda _, folder: (folder / "htk").is_dir(),
    ),
    "silence_context": (
        [T + "silence_context=true"],
        lambda model, _: (
            len({tuple(model.hmms.tying.lookup(phone, "sil", phone)) for phone in model.lexicon.phones}) > 1
        ),
    ),
    "single_tree": (
        [T + "single_tree=true", T + "split_until=words_differ"],
        lambda _, folder: "mixed_leaves" in (folder / "stage.json").read_text(),
    ),
    "two_step": (["stage@stages.triphone=two_step", T + "min_count=5"], lists_contexts),
    "generalised": (["stage@stages.triphone=generalised", T + "min_count=5"], lists_contexts),
    "complete_link": (["stage@stages.triphone=complete_link"], lists_contexts),
    "count": (["stage@stages.triphone=count", T + "min_count=20"], lists_contexts),
    "published": (
        ["stage@stages.triphone=two_step", T + "min_count=5", T + "pools=false"],
        lambda model, _: type(model.hmms.tying) is ListTying,
    ),
    "untied": (["stage@stages.triphone=untied", T + "min_count=20"], lists_contexts),
    "tree_nodes": (
        [T + "sharing=all", T + "keep_counts=true", "+stage@stages.nodes=agglomerate", "stages.nodes.threshold=300"],
        shares_densities,
    ),
    "interpolated": (["stage@stages.triphone=units", "+stage@stages.mixed=interpolate"], shares_densities),
    "inherited": ([T + "sharing=inherited"], shares_densities),
    "laplacian_sat": (
        [
            "stage@stages.triphone=sat",
            T + "density=laplacian",
            T + "fmllr_updates=2",
            "+stage@stages.more=tree",
            "stages.more.iterations=1",
            "stages.more.density=laplacian",
        ],
        lambda model, _: model.adaptation is not None and type(model.adaptation.unadapted) is LaplacianMixtures,
    ),
    "lda_on_deltas": (
        ["stage@stages.triphone=lda_mllt", T + "splice=0", T + "deltas=2", T + "dimension=30", T + "mllt_updates=2"],
        lambda model, _: len(model.front_end.matrix) == 30,
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_each_variant_leaves_its_mark_and_decodes(run, adapted_run, tmp_path, name):
    overrides, marked = VARIANTS[name]
    go_on(run, tmp_path, T + "iterations=2", f"corpus.dev={adapted_run / 'corpus/dev'}", *overrides)  # a smaller set
    assert marked(ctxam.load_model(tmp_path / "model"), tmp_path / "stages/triphone")
    assert not marked(ctxam.load_model(run / "model"), run / "stages/triphone")
    assert metrics(tmp_path)["wer"]["dev"] < 20


@pytest.mark.slow
def test_a_topology_with_backward_arcs_trains_and_decodes(tmp_path):
    speech = "[[0,0],[0,1],[0,3,0.1],[1,1],[1,2],[2,2],[2,3]]"
    silence = "[[0,0],[0,1],[1,1],[1,0],[1,2]]"
    shape = f"+stages.monophone.topologies={{speech:{speech},silence:{silence}}}", "stages.monophone.transitions=state"
    run_ctxam("train", *SMALL, *shape, T + "silence_context=true", f"out={tmp_path}")
    hmms = ctxam.load_model(tmp_path / "model").hmms
    assert len(hmms.log_transitions) == sum(hmms.phones.states) < hmms.tying.num_emissions
    assert hmms.log_transitions[:, hmms.phones.jumps.index(-1)].isfinite().sum() == 2
    assert metrics(tmp_path)["wer"]["test"] < 12


def test_map_moves_a_model_towards_new_speakers(run, adapted_run, tmp_path):
    data = f"corpus.train={run / 'corpus/dev'}", f"corpus.lexicon={run / 'corpus/lexicon.txt'}", "evaluate=false"
    start = f"init={adapted_run / 'model'}", "experiment=map", "stages.map.iterations=2"
    run_ctxam("train", "corpus=custom", *data, *start, f"out={tmp_path}")
    before, after = json.loads((tmp_path / "stages/map/stage.json").read_text())["log_likelihoods"]
    assert after > before + 0.5


def test_pronunciation_and_pause_probabilities():
    lexicon = Lexicon([("a", Pronunciation(("x",))), ("a", Pronunciation(("y",))), ("b", Pronunciation(("x",)))])
    x, y = ("a", ("x",)), ("a", ("y",))
    found = reweigh(
        lexicon, PronunciationCounts({x: 7, y: 1}), PronunciationCounts({x: 7, y: 1}), PronunciationCounts({y: 1}), 1, 3
    )
    assert [variant[1:] for _, variant in found.entries()] == [(1, 0.06), (0.25, 0.4), (1, 0.2)]


def test_the_pauses_of_the_demo_are_measured(run, tmp_path):
    go_on(run, tmp_path, "stage@stages.triphone=pronunciations", "evaluate=false")
    pauses = [variant.silence for _, variant in ctxam.load_model(tmp_path / "model").lexicon.entries()]
    assert sum(pauses) / len(pauses) == pytest.approx(0.2, abs=0.05)  # the synthesiser's rate


def test_an_unseen_phone_gets_a_model_and_a_missing_lm_is_estimated(run, tmp_path):
    (tmp_path / "lexicon").write_text((run / "corpus/lexicon.txt").read_text() + "azure AE ZH R\n")
    corpus = "corpus=custom", f"corpus.train={run / 'corpus/dev'}", f"corpus.lexicon={tmp_path / 'lexicon'}"
    printed = run_ctxam("train", *corpus, *QUICK, T + "iterations=1", f"out={tmp_path / 'out'}")
    assert "only average speech: ZH" in printed
    assert metrics(tmp_path / "out")["sets"]["dev"]["utterances"] == 6
    assert len(ctxam.load_model(tmp_path / "out/model").align(min((run / "corpus/dev").rglob("*.wav")), "azure")) == 1


@pytest.mark.slow
def test_only_a_changed_stage_and_the_later_ones_are_redone(tmp_path):
    command = "train", *SMALL, *QUICK, T + "iterations=1", "evaluate=false", f"out={tmp_path}"

    def redone(*more):
        printed = run_ctxam(*command, *more)
        return [name for name in ("monophone", "triphone") if f"{name} 1/" in printed]

    assert redone() == ["monophone", "triphone"]
    assert redone() == []
    assert redone(T + "leaves=70") == ["triphone"]
    assert ctxam.load_model(tmp_path / "model").scorer.num_emissions == 70
    min((tmp_path / "corpus/train").rglob("*-000.txt")).write_text("see see see")
    assert redone(T + "leaves=70") == ["monophone", "triphone"]


SAT = "train", *SMALL, *QUICK, "stage@stages.triphone=sat", "evaluate=false", "threads=2"
SAT += ("deterministic=true",)  # on a GPU, only deterministic runs give the same bits


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    run_ctxam(*SAT, f"out={out}")
    return model_of(out)


@pytest.mark.slow
def test_a_killed_run_ends_with_the_same_model(tmp_path, undisturbed):
    for sign in "features/*.npy", "stages/monophone/iteration-*", "stages/triphone/iteration-*":
        process = subprocess.Popen([sys.executable, "-m", "ctxam", *SAT, f"out={tmp_path}"], stderr=subprocess.DEVNULL)
        while process.poll() is None and not any(tmp_path.glob(sign)):
            time.sleep(0.005)
        process.send_signal(signal.SIGSTOP)
        assert "Another run is writing" in refused(*SAT, f"out={tmp_path}")
        process.kill()
        assert process.wait() == -signal.SIGKILL
    assert "of 4 iterations were done before" in run_ctxam(*SAT, f"out={tmp_path}")
    assert model_of(tmp_path) == undisturbed
    assert not list(tmp_path.glob("stages/**/.partial*"))


@pytest.mark.slow
def test_a_run_goes_on_after_a_full_disk(tmp_path, undisturbed, monkeypatch):
    calls = []

    def fill_up(folder):
        calls.append(folder)
        if len(calls) == 7:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(folder))

    monkeypatch.setattr(checkpoints, "sync", fill_up)
    assert "No space left on device. Fix that" in run_ctxam(*SAT, f"out={tmp_path}", status=1)
    run_ctxam(*SAT, f"out={tmp_path}")
    assert model_of(tmp_path) == undisturbed


TINY = ["corpus.speakers=1", "corpus.utterances=2", "evaluate=false", "stages.monophone.iterations=2"]
TINY += [
    "stages.monophone.soft_iterations=1",
    "stages.monophone.beam=1e6",
    T + "iterations=1",
    T + "updates=2",
    T + "beam=1e6",
]


# States that kept their flat start would tie exactly, and back ends may break ties differently.
TINY += [f"stages.{name}.min_occupancy=0.01" for name in ("monophone", "triphone")]


@pytest.mark.parametrize("backend", ["torch", pytest.param("triton", marks=needs_triton)])
@pytest.mark.slow
def test_a_whole_run_on_another_back_end_matches_numba(tmp_path, backend):
    for name, device in ("numba", "cpu"), (backend, "auto"):
        run_ctxam("train", *TINY, f"backend={name}", f"device={device}", f"out={tmp_path / name}")
    assert metrics(tmp_path / backend)["log_likelihood"] == pytest.approx(
        metrics(tmp_path / "numba")["log_likelihood"], rel=1e-4
    )
    ours, theirs = (ctxam.load_model(tmp_path / name / "model").state_dict() for name in ("numba", backend))
    torch.testing.assert_close(ours, theirs, atol=5e-3, rtol=5e-3)


def test_no_tensor_is_made_on_the_default_device(run, adapted_run, tmp_path):
    # With `meta` as the default, a tensor made without its inputs' device has no data, so using it fails.
    quick = (
        T + "iterations=1",
        T + "updates=2",
        "threads=1",
        "device=cpu",
        f"corpus.train={adapted_run / 'corpus/test'}",
        f"corpus.dev={adapted_run / 'corpus/dev'}",
    )
    start = model_of(run / "stages/monophone")
    with torch.device("meta"):
        run_ctxam("train", *TINY, "backend=torch", "threads=1", "device=cpu", f"out={tmp_path / 'flat'}")
        for number, overrides in enumerate(
            [
                [
                    "stage@stages.triphone=sat",
                    T + "fmllr_updates=1",
                    T + "merge_from=90",
                    T + "leaves=80",
                    T + "states=2",
                ],
                ["stage@stages.triphone=lda_mllt", T + "mllt_updates=1", T + "full_covariance=true", "evaluate=false"],
                ["stage@stages.triphone=complete_link", "evaluate=false"],
                [
                    "stage@stages.triphone=units",
                    "+stage@stages.a=agglomerate",
                    "+stage@stages.b=interpolate",
                    "evaluate=false",
                ],
                [T + "single_tree=true", T + "split_until=words_differ", "evaluate=false"],
                [
                    "stage@stages.triphone=combine",
                    "+stage@stages.m=mce",
                    "stages.m.iterations=1",
                    "stages.m.hours=0.01",
                    "evaluate=false",
                ],
                [
                    "+stage@stages.n=network",
                    "stages.n.iterations=1",
                    "stages.n.hours=0.01",
                    "stages.n.states=2",
                    "stages.n.features._target_=ctxam.features.Streams",
                    "evaluate=false",
                ],
            ]
        ):
            go_on(run, tmp_path / str(number), *quick, *overrides)
            made = ctxam.load_model(tmp_path / str(number) / "model")
            assert {tensor.device.type for tensor in made.state_dict().values()} == {"cpu"}
            assert fingerprint(made) != start


def test_ones_own_stage_runs_from_yaml(run, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "examples/own_stage")
    monkeypatch.setattr(sys, "path", sys.path.copy())
    go_on(run, tmp_path, "--config-dir=.", "stage@stages.triphone=widen", "evaluate=false", "tensorboard=true")
    before, after = (
        ctxam.load_model(folder / "model").scorer.log_spreads for folder in (run / "stages/monophone", tmp_path)
    )
    torch.testing.assert_close(after.exp(), 1.2 * before.exp())
    assert b"triphone/log_likelihood" in next((tmp_path / "tensorboard").iterdir()).read_bytes()


@needs_an4
@pytest.mark.slow
def test_an4_reaches_its_error_rate_and_aligns_exactly(tmp_path):
    command = "train", "corpus=an4", f"corpus.root={CORPORA / 'an4'}"
    run_ctxam(*command, f"out={tmp_path / 'one'}")
    assert metrics(tmp_path / "one")["wer"]["test"] <= 12.5
    command = "align", f"model={tmp_path / 'one/model'}", f"data={CORPORA / 'an4/etc/an4_test.fileids'}"
    run_ctxam(*command, f"out={tmp_path / 'usual'}")
    run_ctxam(*command, "beam=1e6", f"out={tmp_path / 'exact'}")
    assert read_ctm(tmp_path / "usual/words.ctm") == read_ctm(tmp_path / "exact/words.ctm")
