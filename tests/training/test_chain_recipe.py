"""`experiment=chain` trains on filter banks where it can, and says so where it cannot."""

import shutil
import sys

import numpy as np
import pytest
import soundfile
import torch
from support import ROOT, going_on, metrics, run_ctxam, takes

import ctxam
from ctxam.experiment import checkpoints
from ctxam.features import MFCC, FilterBank
from ctxam.runtime.progress import warn_once

C = "stages.chain."
FROM_MONOPHONES = "experiment=chain", "~stages.triphone", "~stages.lda_mllt", "~stages.sat"
SMALL = "network.width=48", "network.bottleneck=24", "network.steps=[3,3]", "network.channels=[4,8]", "speeds=[]"
SMALL = tuple(C + key for key in (*SMALL, "batch_frames=200", "optimiser.lr=0.02", "hours=0.06", "iterations=2"))
SMALL += ("deterministic=true",)  # on a GPU, only deterministic runs give the same weights
BRIEF = *SMALL, C + "iterations=1", C + "hours=0.01", "evaluate=false"


@pytest.fixture(scope="module")
def chain(run, trained):
    return trained("chain_recipe", *going_on(run, "unused")[1:-1], *FROM_MONOPHONES, *SMALL)


def test_the_network_learns_from_filter_banks_and_resumes_with_the_same_result(run, chain, tmp_path, monkeypatch):
    extractor = ctxam.load_model(chain / "model").front_end.extractor
    assert extractor == FilterBank(bands=40, rate=16_000, normalise="mean_variance")
    assert metrics(chain)["wer"]["dev"] < 20
    command, store = (*going_on(run, tmp_path), *FROM_MONOPHONES, *SMALL, "evaluate=false"), checkpoints.store
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "store", lambda *arguments: store(*arguments) or sys.exit(0))
        run_ctxam(*command)
    assert "1 of 2 iterations" in run_ctxam(*command)
    resumed, whole = (ctxam.load_model(out / "model").scorer.state_dict() for out in (tmp_path, chain))
    torch.testing.assert_close(resumed, whole)


def test_a_chain_model_decodes_with_its_own_beam_unless_one_is_given(run, chain, tmp_path):
    def active_states(*keys):
        out = tmp_path / str(len(list(tmp_path.iterdir())))
        inputs = f"model={chain / 'model'}", f"data={run / 'corpus/dev'}", f"lm={run / 'corpus/lm.arpa'}"
        run_ctxam("decode", *inputs, *keys, f"out={out}")
        return metrics(out)["sets"]["dev"]["active_states"]

    assert active_states() == active_states("beam=12") < active_states("beam=14")


@pytest.mark.parametrize("key", ["filter_banks=null", "features._target_=ctxam.features.MFCC"])
def test_other_features_still_train_and_are_said_not_to_be_warped(run, tmp_path, key):
    warn_once.cache_clear()
    printed = run_ctxam(*going_on(run, tmp_path), *FROM_MONOPHONES, *BRIEF, C + key)
    assert "is not warped" in printed
    assert ("filter_banks=40 is not used" in printed) == ("MFCC" in key)
    assert type(ctxam.load_model(tmp_path / "model").front_end.extractor) is MFCC


def test_features_that_were_chosen_for_the_run_take_the_place_of_filter_banks(run, tmp_path):
    (tmp_path / "data").mkdir()
    for take in takes(run, 6):
        samples = torch.tensor(soundfile.read(take.audio)[0]).float()
        np.save(tmp_path / f"data/{take.audio.stem}.npy", MFCC(cepstra=9)(samples, 16_000))
        shutil.copy(take.audio.with_suffix(".txt"), tmp_path / "data")
    corpus = "corpus=custom", f"corpus.train={tmp_path / 'data'}", "features=precomputed"
    printed = run_ctxam("train", *corpus, *FROM_MONOPHONES, *BRIEF, f"out={tmp_path / 'run'}")
    assert "takes the Precomputed features" in printed
    assert ctxam.load_model(tmp_path / "run/model").front_end.extractor.size == 9


@pytest.mark.parametrize("is_kept", [True, False])
def test_the_recipes_tree_is_grown_only_when_the_trained_weights_are_dropped(run, chain, tmp_path, is_kept):
    start = f"init={chain / 'model'}", "experiment=chain"
    printed = run_ctxam(*going_on(run, tmp_path), *start, *BRIEF, f"{C}network.width={48 if is_kept else 32}")
    assert ("so it ignores tying, position, filter_banks." in printed) == is_kept
    assert ("weights are dropped" in printed) != is_kept
    model = ctxam.load_model(tmp_path / "model")
    assert (model.front_end.extractor.bands, model.hmms.tying.window.position) == (40, True)


def test_the_recipes_back_off_head_trains_the_terms_of_every_biphone(run, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from recipes.librispeech.back_off_head import BackOffTDNN

    module = BackOffTDNN.__module__
    keys = f"tying._target_={module}.EveryBiphone", f"network._target_={module}.BackOffTDNN", "position=false"
    keys += (f"network.lexicon={run / 'corpus/lexicon.txt'}",)
    run_ctxam(*going_on(run, tmp_path), *FROM_MONOPHONES, *BRIEF, *(C + key for key in keys))
    model = ctxam.load_model(tmp_path / "model", allow=[BackOffTDNN])
    head, phones = model.scorer.encoder.network.output, len(model.lexicon.phones)
    assert head.num_emissions == model.hmms.tying.num_emissions > 2 * phones**2
    assert head.logits.std() > 0
