"""The network trainer against loops written out in plain PyTorch."""

import copy
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.checkpoint import checkpoint

import ctxam
from ctxam.emissions.hybrid import NetworkScorer
from ctxam.runtime.resources import Resources
from ctxam.training import CrossEntropy, TrainerOptions, TrainingData, WarmupDecay
from ctxam.training.minibatches import Minibatch
from ctxam.training.schedulers import scheduler_at
from ctxam.training.state import Record
from ctxam.training.trainer import Objective, Trainer, TrainerState

EPOCHS = 3
SGD = partial(torch.optim.SGD, lr=0.3, momentum=0.5)


class Loader(list):
    def batches(self, skipped):
        return iter(self[skipped:])


class Small(nn.Sequential):
    def __init__(self, inputs, outputs, dropout=0.0):
        super().__init__(nn.Linear(inputs, 6), nn.Dropout(dropout), nn.Tanh(), nn.Linear(6, outputs))


def problem(kind=Small, **settings):
    torch.manual_seed(0)
    scorer = NetworkScorer(kind, settings, [[0, 1]], torch.zeros(2), torch.ones(2), torch.zeros(3))
    return scorer, Loader(
        Minibatch(torch.randn(2, 5, 2), torch.tensor([5, 5]), torch.randint(3, (2, 5))) for _ in "abcde"
    )


def trained(scorer, loader, optimiser=SGD, scheduler=partial(WarmupDecay), criterion=CrossEntropy, **options):  # noqa: B008
    """The weights, the losses, and the number of checkpoints. Only the state's saved fields pass a checkpoint."""
    scorer = copy.deepcopy(scorer)
    data = TrainingData(None, SimpleNamespace(resources=Resources()), None, Record(""))
    first = state = TrainerState(SimpleNamespace(scorer=scorer), data)
    checkpoints = 0
    while data.record.iterations < EPOCHS:
        objective = Objective(scorer.encoder, criterion(), 1, lambda features: features)
        trainer = Trainer(objective, optimiser, scheduler, TrainerOptions(precision="float32", **options), EPOCHS, data)
        state = trainer.run(state, loader)
        data.record.iterations += not state.position
        saved = copy.deepcopy(state._saved())
        state = replace(first._restored(saved), iteration=data.record.iterations, position=state.position)
        checkpoints += 1
    return scorer.encoder.networks[0].state_dict(), data.record.curves["loss"], checkpoints


def loss_of(network, batch):
    return nn.functional.cross_entropy(network(batch.features).mT, batch.targets)


SCHEDULERS = [
    (partial(WarmupDecay, warmup=0.4), lambda total: partial(WarmupDecay, total_steps=total, warmup=0.4)),
    (partial(lr_scheduler.CosineAnnealingLR), lambda total: partial(lr_scheduler.CosineAnnealingLR, T_max=total)),
    (
        partial(lr_scheduler.OneCycleLR, max_lr=0.5),
        lambda total: partial(lr_scheduler.OneCycleLR, max_lr=0.5, total_steps=total),
    ),
    (partial(lr_scheduler.StepLR, step_size=2), lambda _: partial(lr_scheduler.StepLR, step_size=2)),
]


@pytest.mark.parametrize(("scheduler", "by_hand"), SCHEDULERS, ids=["linear", "cosine", "one_cycle", "step"])
@pytest.mark.parametrize(("accumulate", "averaged"), [(1, 0), (2, 3)])
@pytest.mark.parametrize("minutes", [10, 1e-12], ids=["whole_epochs", "checkpoint_at_each_update"])
def test_it_is_the_plain_loop(scheduler, by_hand, accumulate, averaged, minutes):
    scorer, loader = problem()
    groups = [loader[start : start + accumulate] for start in range(0, len(loader), accumulate)] * EPOCHS
    options = {
        "accumulate": accumulate,
        "averaging": (averaged + 0.5) / len(groups) * bool(averaged),
        "max_gradient_norm": 0.2,
    }
    weights, _, checkpoints = trained(scorer, loader, SGD, scheduler, checkpoint_minutes=minutes, **options)
    network = scorer.encoder.networks[0]
    optimiser = SGD(network.parameters())
    schedule = by_hand(len(groups))(optimiser)
    history = []
    for group in groups:
        optimiser.zero_grad()
        (sum(loss_of(network, batch) for batch in group) / len(group)).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 0.2)
        optimiser.step()
        schedule.step()
        history.append(copy.deepcopy(network.state_dict()))
    last = history[-averaged - 1 :]
    torch.testing.assert_close(weights, {name: sum(one[name] for one in last) / len(last) for name in weights})
    assert checkpoints == (EPOCHS if minutes == 10 else len(groups))


def test_the_default_schedule_rises_and_falls_in_straight_lines():
    optimiser = torch.optim.SGD([torch.zeros(1)], lr=2.0)
    schedule, rates = WarmupDecay(optimiser, 5, warmup=0.4), []
    for _ in range(5):
        rates += schedule.get_last_lr()
        optimiser.step()
        schedule.step()
    assert rates == pytest.approx([0.5, 1.4, 1.0, 0.6, 0.2])


class Tempered(CrossEntropy):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, outputs, lengths, targets):
        return super().forward((self.scale * outputs).log_softmax(2), lengths, targets)


class Counting(CrossEntropy):
    def __init__(self):
        super().__init__()
        self.register_buffer("steps", torch.zeros(()))

    def forward(self, outputs, lengths, targets):
        self.steps += 1
        return super().forward(outputs, lengths, targets) / float(self.steps)


class Twice(torch.optim.SGD):
    """Like sharpness-aware minimisation, it needs the closure that its signature calls optional."""

    def step(self, *closures):
        closures[0]()
        super().step(closures[0])


@pytest.mark.parametrize(
    "settings",
    [
        {"optimiser": partial(ctxam.Muon, lr=0.05)},
        {"optimiser": partial(torch.optim.LBFGS, lr=0.1, max_iter=2)},
        {"scheduler": partial(lr_scheduler.ReduceLROnPlateau, threshold=0.9, patience=0)},
        {"criterion": Tempered},
        {"criterion": Counting},
        {"optimiser": partial(Twice, lr=0.1)},
    ],
    ids=["muon", "lbfgs", "plateau", "criterion_with_weights", "criterion_with_buffers", "closure"],
)
def test_checkpoints_within_an_epoch_change_nothing_even_with_dropout(settings):
    scorer, loader = problem(dropout=0.3)
    weights, losses, _ = trained(scorer, loader, **settings)
    again, same_losses, _ = trained(scorer, loader, **settings, checkpoint_minutes=1e-12)
    torch.testing.assert_close(again, weights, atol=0, rtol=0)
    assert same_losses == pytest.approx(losses)
    constant = {"scheduler": partial(WarmupDecay, warmup=0, anneal=False)} if "scheduler" in settings else {}
    assert trained(scorer, loader, **constant)[1] != losses


def test_divergence_is_an_error():
    with pytest.raises(ctxam.CtxamError, match="diverged"):
        trained(*problem(), partial(torch.optim.SGD, lr=1e38), max_gradient_norm=None)


def test_a_scheduler_with_its_own_rates_keeps_a_pretrained_encoder_slower():
    optimiser = torch.optim.SGD([{"params": [torch.zeros(1)], "lr": lr} for lr in (1.0, 0.02)], momentum=0.9)
    scheduler_at(partial(lr_scheduler.OneCycleLR, max_lr=0.5), optimiser, 2, 10, [])
    assert [group["lr"] for group in optimiser.param_groups] == pytest.approx([0.5, 0.01])


class Checkpointed(Small):
    def forward(self, features):
        return self[3](checkpoint(nn.Sequential(*list(self)[:3]), features.requires_grad_(), use_reentrant=True))


def test_reentrant_checkpoints_train_under_distributed_data_parallel(monkeypatch):
    expected = trained(*problem())[0]
    torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    monkeypatch.setattr(Trainer, "_distributed", lambda self: nn.parallel.DistributedDataParallel(self.objective))
    try:
        for kind in Small, Checkpointed:
            torch.testing.assert_close(trained(*problem(kind))[0], expected)
    finally:
        torch.distributed.destroy_process_group()


def test_a_criterion_that_cannot_train_is_refused_with_the_reason():
    with pytest.raises(ctxam.CtxamError, match=r"CrossEntropyLoss must take \(outputs, lengths, targets\)"):
        ctxam.training.stages.Network(criterion=partial(nn.CrossEntropyLoss))
    with pytest.raises(ctxam.CtxamError, match="must return one number"):
        trained(*problem(), criterion=type("Rows", (nn.Module,), {"forward": lambda _, outputs, *rest: outputs.sum(2)}))
