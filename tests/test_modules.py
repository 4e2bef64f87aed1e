"""Every public module, through all that a user's training framework does to the modules of a model."""

import copy
import inspect
import io
import math
import multiprocessing
import pickle
import shutil
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import pytest
import safetensors.torch
import torch
import torch.distributed as dist
from hydra.utils import instantiate
from omegaconf import OmegaConf
from support import HAS_TRITON, STORED
from torch import nn

import ctxam
from ctxam.runtime.errors import CtxamError
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.tying import BackOffCombination, BackOffTerms

TEXTS, LENGTHS = ["see me", "moo"], [12, 8]
CONFIG = """
lexicon: {see: S IY, me: [M, IY], moo: [M UW, [M, UW, UW]]}
graphs: {_target_: ctxam.TranscriptGraphs, lexicon: "${lexicon}", states: 1, context: biphone}
tokens: ["<pad>", "|", s, e, m, o]
decoder: {_target_: ctxam.Decoder, graphs: "${graphs}", lm: "${lm}", lattice_beam: 9}
modules:
  TranscriptGraphs: ${graphs}
  CTCGraphs: {_target_: ctxam.CTCGraphs, tokens: "${tokens}"}
  HMMLoss: {_target_: ctxam.HMMLoss, graphs: "${graphs}", nan: propagate}
  LFMMILoss:
    _target_: ctxam.LFMMILoss.from_transcripts
    transcripts: [see me, [moo, see]]
    lexicon: ${lexicon}
    nan: propagate
  MCELoss: {_target_: ctxam.MCELoss, competitors: 3}
  SequenceLoss: {_target_: ctxam.SequenceLoss, decoder: "${decoder}", criterion: boosted_mmi, nan: propagate}
  Decoder: ${decoder}
  CTCDecoder: {_target_: ctxam.CTCDecoder, tokens: "${tokens}", lexicon: {see: [s, e, e], me: m e}, lm: "${lm}"}
  BackOffHead: {_target_: ctxam.BackOffHead, inputs: 5, graphs: "${graphs}", transcripts: [see me, [moo]], min_count: 1}
  ContextClustering:
    _target_: ctxam.ContextClustering
    graphs: ${graphs}
    method: {_target_: ctxam.tying.DecisionTrees, leaves: 8, min_leaf_frames: 1}
    window: {left: 1, right: 1}
  GaussianMixtures: {_target_: ctxam.GaussianMixtures.from_sizes, emissions: 3, components: 2, dimension: 5}
  MLP: {_target_: ctxam.MLP, inputs: 5, outputs: 3, frames: 3, width: 4}
  TDNN: {_target_: ctxam.TDNN, inputs: 5, outputs: 3, width: 32, bottleneck: 8, steps: [1, 2]}
  AcousticModel: {_target_: ctxam.load_model, folder: "${stored}/2-sides"}
  BackOffCombination: {_target_: builtins.getattr, _args_: ["${modules.AcousticModel}", scorer]}
  BackOffTerms: {_target_: builtins.getattr, _args_: ["${modules.BackOffCombination}", terms]}
"""
NAMES = list(OmegaConf.create(CONFIG).modules)
LOSSES = "HMMLoss", "LFMMILoss", "SequenceLoss"


def input_size(part):
    match part:
        case ctxam.AcousticModel():
            return input_size(part.scorer)
        case BackOffCombination():
            return part.base.means.shape[1]
        case ctxam.SequenceLoss():
            return part.decoder.num_emissions
        case ctxam.HMMLoss() | ctxam.ContextClustering():
            return part.graphs.num_emissions
        case ctxam.TranscriptGraphs() | ctxam.CTCGraphs() | ctxam.LFMMILoss() | ctxam.Decoder() | ctxam.CTCDecoder():
            return part.num_emissions
    return 5


class UsersModel(nn.Module):
    """A layer of the user's, and then one of ctxam's modules in its usual use, down to a loss."""

    def __init__(self, part):
        super().__init__()
        self.layer, self.part = nn.Linear(4, input_size(part)), part

    def forward(self, features):
        part, values = self.part, 2 * self.layer(features)
        match part:
            case ctxam.TranscriptGraphs() | ctxam.CTCGraphs():
                return ctxam.forward_backward(values, part(TEXTS), LENGTHS).mean()
            case ctxam.HMMLoss() | ctxam.LFMMILoss() | ctxam.SequenceLoss():
                return part(scores=values, lengths=LENGTHS, transcripts=TEXTS)
            case ctxam.MCELoss():
                return part(values[:, 0, 0], values[:, 1])
            case ctxam.Decoder() | ctxam.CTCDecoder():
                assert len(part(values, LENGTHS)) == 2
                return sum(lattice.total() for lattice in part.lattices(values, LENGTHS)).float()
            case ctxam.ContextClustering():
                part(values, LENGTHS, TEXTS, features)
                return values.float().square().mean()
            case BackOffTerms():
                present = torch.ones(2, len(part.rules.rules), dtype=torch.bool, device=values.device)
                return part(present, 1)[0].square().sum() * values.float().square().mean()
        return part(values).float().square().mean().sqrt()


def features_of(seed):
    return torch.randn(2, 12, 4, generator=torch.Generator().manual_seed(seed))


def built(name, lm, seed=0, **changes):
    torch.manual_seed(seed)
    config = OmegaConf.merge(OmegaConf.create(CONFIG), {"lm": str(lm), "stored": str(STORED), **changes})
    return UsersModel(instantiate(config.modules[name])).eval()


class Outcome(NamedTuple):
    loss: torch.Tensor
    gradient: torch.Tensor


def outcome(model, features):
    model.zero_grad()
    loss = model(features)
    loss.backward()
    layer = getattr(model, "module", model).layer
    return Outcome(loss.detach().cpu(), layer.weight.grad.cpu().clone())


def outcome_on_rank(model, rank):
    """Also return what the ranks' clustering found, which needs both of them."""
    is_partly_used = isinstance(model.part, ctxam.AcousticModel)  # its forward pass does not use its transitions
    parallel = nn.parallel.DistributedDataParallel(model, find_unused_parameters=is_partly_used)
    found = [outcome(parallel, features_of(rank)) for _ in range(2)][-1]
    if not isinstance(model.part, ctxam.ContextClustering):
        return found, None
    return found, (model.part.statistics().frames, model.part.grow().hmms.tying.state_dict())


def call_pickled(payload):
    """Multiprocessing's own pickler would put the models' tensors into memory that both ranks share."""
    function, *arguments = pickle.loads(payload)
    return pickle.dumps(function(*arguments))


def join_group(store, rank):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{store}", rank=rank, world_size=2)


@pytest.fixture(scope="module")
def lm(tmp_path_factory):
    path = tmp_path_factory.mktemp("lm") / "lm.arpa"
    path.write_text(str(estimate_ngrams([["see", "me"], ["moo"], ["me", "moo"]], 2)))
    return path


@pytest.fixture(scope="module")
def on_two_ranks(tmp_path_factory):
    """Calls a function with its arguments and then the rank, in each of two spawned workers."""
    spawn, store = multiprocessing.get_context("spawn"), tmp_path_factory.mktemp("ranks") / "store"
    pools = [ProcessPoolExecutor(1, spawn, join_group, (store, rank)) for rank in range(2)]

    def call(*arguments):
        futures = [pool.submit(call_pickled, pickle.dumps((*arguments, rank))) for rank, pool in enumerate(pools)]
        return [pickle.loads(future.result(200)) for future in futures]

    yield call
    for pool in pools:
        for process in (pool._processes or {}).values():
            process.kill()
        pool.shutdown()


def test_every_public_module_is_listed():
    exported = [getattr(package, name) for package in (ctxam, ctxam.tying) for name in package.__all__]
    modules = [kind for kind in exported if isinstance(kind, type) and issubclass(kind, nn.Module)]
    assert {kind.__name__ for kind in modules if not inspect.isabstract(kind)} == set(NAMES)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "way",
    [
        *("state_dict", "safetensors", "deepcopy", "pickle", "autocast"),
        *(pytest.param(way, marks=pytest.mark.slow) for way in ("spawned DDP ranks", "mock CUDA")),
    ],
)
def test_a_module_gives_the_same_loss_and_gradient(name, way, lm, request):
    model, features = built(name, lm), features_of(0)
    assert type(model.part).__name__ == name
    expected = outcome(model, features)  # so that the module has been used, and has filled its caches
    assert expected.loss.isfinite() and expected.gradient.any()
    tolerance = {"rtol": 1e-4, "atol": 1e-4}
    if way in ("state_dict", "safetensors"):
        torch.save(model.state_dict(), stream := io.BytesIO())
        state = torch.load(io.BytesIO(stream.getvalue()), weights_only=True)
        state = state if way == "state_dict" else safetensors.torch.load(safetensors.torch.save(dict(state)))
        fresh = built(name, lm, seed=1)
        outcome(fresh, features_of(1))
        fresh.load_state_dict(state)
        torch.testing.assert_close(fresh.state_dict(), model.state_dict())
        found = outcome(fresh, features)
    elif way in ("deepcopy", "pickle"):
        found = outcome(copy.deepcopy(model) if way == "deepcopy" else pickle.loads(pickle.dumps(model)), features)
    elif way == "autocast":
        with torch.autocast("cpu", torch.bfloat16):
            found = outcome(model, features)
        tolerance = {"rtol": 0.02, "atol": 0.1 * float(expected.gradient.abs().max())}
    elif way == "mock CUDA":
        if torch.cuda.is_available():
            with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
                found = outcome(model.cuda(), features.cuda())
        elif HAS_TRITON:
            from mock_gpu import mock_gpu

            with mock_gpu():
                found = outcome(model.to("cuda"), features.to("cuda"))
        else:
            pytest.skip("Triton exists only on Linux")
    else:
        (found, first), (_, second) = request.getfixturevalue("on_two_ranks")(outcome_on_rank, model)
        expected = expected._replace(gradient=(expected.gradient + outcome(model, features_of(1)).gradient) / 2)
        if name == "ContextClustering":
            assert first[0] == 6 * sum(LENGTHS)  # each rank has the first batch, and then its own twice
            torch.testing.assert_close(first, second)
    torch.testing.assert_close(found, expected, **tolerance)


def test_a_restored_lattice_free_loss_has_the_saved_n_gram_and_tying(lm):
    saved, features = built("LFMMILoss", lm), features_of(0)
    fresh = built("LFMMILoss", lm, modules={"LFMMILoss": {"transcripts": ["me me me"]}})
    assert fresh(features) != saved(features)
    fresh.load_state_dict(saved.state_dict())
    assert fresh(features) == saved(features)
    released = {key: value for key, value in saved.state_dict().items() if ".hmms." in key or "layer" in key}
    with pytest.warns(UserWarning, match="lacks the phone n-gram"):
        fresh.load_state_dict(released)
    with pytest.raises(RuntimeError, match="The saved state is damaged"):
        fresh.load_state_dict(saved.state_dict() | {"part.saved_ngram": saved.state_dict()["part.saved_ngram"] + 1})


@pytest.mark.parametrize("name", LOSSES)
def test_a_state_dict_survives_averaging_casting_and_a_functional_call(name, lm):
    model, features = built(name, lm), features_of(0)
    state, expected = model.state_dict(), model(features)
    for change in lambda value: sum([value] * 7) / 7, lambda value: 0.9 * value + 0.1 * value, torch.Tensor.bfloat16:
        fresh = built(name, lm, seed=1)
        fresh.load_state_dict(
            {key: change(value) if value.is_floating_point() else value for key, value in state.items()}
        )
        torch.testing.assert_close(fresh(features), expected, rtol=0.02, atol=0.02)
    assert torch.func.functional_call(model, state, features) == expected


@pytest.mark.thorough
@pytest.mark.parametrize("name", [*LOSSES, "CTCDecoder"])
def test_a_model_with_a_module_that_takes_text_can_be_compiled(name, lm):
    model, features = built(name, lm), features_of(0)
    torch.testing.assert_close(torch.compile(model, backend="eager")(features), model(features))


def test_a_sequence_loss_restores_its_decoder_s_graphs_and_needs_no_file_once_it_is_built(lm, tmp_path):
    saved, scores = built("SequenceLoss", lm).part, torch.randn(2, 12, 26)
    state = saved.state_dict()
    state["graphs.hmms.log_transitions"] = state["graphs.hmms.log_transitions"] + torch.tensor([0, -2, 0])
    losses = []
    for context in "biphone", "monophone":
        loss = built("SequenceLoss", shutil.copy(lm, tmp_path), graphs={"context": context}).part
        loss.load_state_dict(state)
        losses.append(loss(scores, LENGTHS, TEXTS))
    assert losses[0] == losses[1] != saved(scores, LENGTHS, TEXTS)
    pickled = pickle.dumps(built("SequenceLoss", tmp_path / lm.name).part)
    (tmp_path / lm.name).unlink()
    assert pickle.loads(pickled)(scores, LENGTHS, TEXTS) == saved(scores, LENGTHS, TEXTS)


@pytest.mark.parametrize("folder", ["2-adapted", "2-list", "2-sides", "2-topologies", "2-imported", "2-chain"])
def test_tied_graphs_load_into_fresh_ones_and_their_decoder_follows(folder, tmp_path):
    model = ctxam.load_model(STORED / folder)
    words = list(model.lexicon)[:3]
    (tmp_path / "lm").write_text(str(estimate_ngrams([words], 1)))
    tied, fresh = ctxam.TranscriptGraphs(model.lexicon, tying=model.hmms.tying), ctxam.TranscriptGraphs(model.lexicon)
    decoder, transitions = ctxam.Decoder(fresh, tmp_path / "lm"), fresh.hmms.log_transitions.requires_grad_()
    assert len(fresh.emissions) == fresh.num_emissions
    fresh.load_state_dict(tied.state_dict())
    assert fresh.emissions == tied.emissions and fresh.hmms.log_transitions is transitions
    torch.testing.assert_close(fresh([words]).tensors(), tied([words]).tensors())
    scores = torch.randn(1, 30, tied.num_emissions)
    assert decoder(scores, nbest=2) == ctxam.Decoder(tied, tmp_path / "lm")(scores, nbest=2)


def test_a_module_says_what_a_state_dict_changes_or_cannot_restore():
    saved, other = ctxam.TranscriptGraphs({"a": "X", "b": "Y"}), ctxam.TranscriptGraphs({"b": "X", "c": "Y", "d": "Z"})
    with pytest.warns(UserWarning, match="are kept: 1. Words that are changed or dropped: b, d"):
        other.load_state_dict(saved.state_dict())
    assert {word: variants[0].phones for word, variants in other.lexicon.items()} == {
        "a": ("X",),
        "b": ("Y",),
        "c": ("Y",),
    }
    with pytest.raises(RuntimeError, match="saved with other phones"):
        ctxam.TranscriptGraphs({"a": "P", "b": "Q"}).hmms.tying.load_state_dict(saved.hmms.tying.state_dict())
    edited = ctxam.TranscriptGraphs({"a": "X Y"})
    edited.load_state_dict({key: value for key, value in saved.state_dict().items() if key != "saved_lexicon"})
    assert list(edited.lexicon) == ["a"]
    heads = [ctxam.BackOffHead(2, ctxam.TranscriptGraphs({"a": phones}, context="biphone")) for phones in ("P", "Q")]
    with pytest.raises(RuntimeError, match="saved with other phones"):
        heads[0].load_state_dict(heads[1].state_dict())
    with pytest.raises(RuntimeError, match="saved with other tokens"):
        ctxam.CTCDecoder("-|ab").load_state_dict(ctxam.CTCDecoder("-|ba").state_dict())
    with pytest.raises(RuntimeError, match="saved with other tokens"):
        ctxam.CTCGraphs("-ab").load_state_dict(ctxam.CTCGraphs("-ba").state_dict())
    model = ctxam.load_model(STORED / "2-list")
    with pytest.warns(UserWarning, match="differs in its decoding weights"):
        model.replace(weights=model.weights.replace(lm_weight=1.25)).load_state_dict(model.state_dict())


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_an_overflow_is_refused_or_makes_the_grad_scaler_skip_the_step(name, value, lm):
    model = built(name, lm)
    optimiser, scaler = torch.optim.SGD(model.layer.parameters(), 1.0), torch.amp.GradScaler("cpu")
    overflow = torch.zeros(2, 12, input_size(model.part))
    model.layer.register_forward_hook(lambda layer, inputs, outputs: outputs + overflow)
    before = model.layer.weight.detach().clone()
    for frame, is_skipped in (3, True), (10, False):  # the second is padding
        overflow.zero_()[1, frame, 1] = value
        optimiser.zero_grad()
        loss = model(features_of(0))
        scaler.scale(loss).backward()
        scaler.step(optimiser)
        scaler.update()
        assert (bool(loss.isnan()), torch.equal(model.layer.weight, before)) == (is_skipped, is_skipped)
    overflow[0, 0, 0], model.part.nan = value, "raise"
    with pytest.raises(CtxamError, match='nan="propagate"'):
        model(features_of(0))


@pytest.mark.parametrize("name", LOSSES[:2])
def test_the_losses_take_transcripts_or_graphs_by_name(name, lm):
    loss = built(name, lm).part
    scores = torch.randn(2, 12, input_size(loss))
    expected = loss(scores=scores, lengths=LENGTHS, transcripts=TEXTS)
    prebuilt = [
        pickle.loads(pickle.dumps(loss.graphs(TEXTS))),
        loss.graphs(["me", *TEXTS])[1:].to("cpu", non_blocking=True),
    ]
    if name == "LFMMILoss":
        prebuilt += [loss.numerators(TEXTS), loss.numerators(TEXTS[::-1]).graphs[[1, 0]]]
        other = ctxam.LFMMILoss.from_transcripts(["me"], loss.graphs.lexicon).numerators(TEXTS)
        for foreign in ctxam.Graphs(**vars(prebuilt[0])), other, ctxam.CTCGraphs(loss.num_emissions)([[1], [2]]):
            with pytest.raises(CtxamError, match="not from this loss"):
                loss(scores, LENGTHS, graphs=foreign)
    for graphs in prebuilt:
        torch.testing.assert_close(loss(scores=scores, lengths=LENGTHS, graphs=graphs), expected)
    with pytest.raises(CtxamError, match="either transcripts or their graphs"):
        loss(scores=scores, transcripts=TEXTS, graphs=prebuilt[0])


def test_graphs_are_indexed_like_a_batch_and_pinned(lm, monkeypatch):
    builder, texts = built("TranscriptGraphs", lm).part, ["see", "me moo", "moo"]
    graphs, mask = builder(texts), torch.tensor([True, False, True])
    for index, rows in (1, [1]), (-1, [2]), (slice(1, None), [1, 2]), ([2, 0, 2], [2, 0, 2]), (mask, [0, 2]):
        torch.testing.assert_close(graphs[index].tensors(), builder([texts[row] for row in rows]).tensors())
    assert [len(one) for one in graphs] == [1, 1, 1] and len(graphs[3:]) == 0
    if not torch.cuda.is_available():
        monkeypatch.setattr(torch.Tensor, "pin_memory", lambda self: nn.Parameter(self, False))
        monkeypatch.setattr(torch.Tensor, "is_pinned", lambda self: isinstance(self, nn.Parameter))
    assert all(tensor.is_pinned() for tensor in graphs.pin_memory().tensors())


def test_transposed_scores_and_spare_columns_are_named(lm):
    graphs = built("TranscriptGraphs", lm).part
    for scores in torch.randn(2, 26, 40), torch.randn(2, 40, 32):
        message = rf"must be \[B, T, 26\], not \[2, {scores.shape[1]}, {scores.shape[2]}\]"
        with pytest.warns(UserWarning, match=message):
            ctxam.HMMLoss()(scores, graphs(TEXTS).to("cpu")[:])
        for refuser in lambda given: graphs.align(given, TEXTS), ctxam.Decoder(graphs, lm):
            with pytest.raises(CtxamError, match=message):
                refuser(scores)
    with warnings.catch_warnings(action="error"):
        ctxam.HMMLoss()(torch.randn(2, 26, 26), graphs(TEXTS))


def test_a_used_recogniser_is_copied_and_pickled(tmp_path):
    model = ctxam.load_model(STORED / "2-adapted")
    (tmp_path / "lm").write_text(str(estimate_ngrams([list(model.lexicon)], 1)))
    recogniser = ctxam.Recogniser(model, tmp_path / "lm")
    takes = [ctxam.Utterance("a", torch.randn(16_000) / 9, sample_rate=16_000)]
    expected = recogniser.transcribe(takes, nbest=2)
    for other in copy.deepcopy(recogniser), pickle.loads(pickle.dumps(recogniser)):
        assert other.transcribe(takes, nbest=2) == expected
