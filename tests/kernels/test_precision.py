"""Allowing TF32 or bfloat16 products changes neither the self-check's reference, the statistics nor Muon."""

import pytest
import torch
from support import RoundingProducts, matmul_precision

import ctxam
from ctxam.adaptation.lda import ClassStatistics
from ctxam.adaptation.transforms import SpeakerTransforms
from ctxam.features.feature_set import Batch
from ctxam.kernels.backend import Occupancies
from ctxam.kernels.reference import TorchBackend
from ctxam.kernels.selfcheck import Sizes, fault
from ctxam.runtime.threads import on_this_thread

CPU = torch.device("cpu")


@pytest.mark.parametrize("check", ["scoring", "Viterbi with scoring", "transform statistics"])
def test_the_torch_back_end_passes_its_checks_under_a_lower_matmul_precision(check):
    with RoundingProducts(), on_this_thread():
        assert fault(check, TorchBackend(), CPU, Sizes(states=20))  # the mode does round
        with matmul_precision("medium"):
            assert fault(check, TorchBackend(), CPU, Sizes(states=20)) is None


def test_speaker_transforms_and_lda_statistics_keep_their_precision():
    def results():
        torch.manual_seed(0)
        batch, transforms = (
            Batch([], [1, 0], torch.tensor([0, 4, 9]), torch.randn(9, 3)),
            SpeakerTransforms(torch.randn(2, 3, 4)),
        )
        tiled = batch._replace(features=batch.features.clone())
        transforms.after(transforms).apply_(batch)
        transforms._apply_in_tiles(tiled)
        sums = ClassStatistics.zeros(1, 3, CPU)
        sums.add(batch.features, Occupancies(torch.arange(9), torch.zeros(9, dtype=torch.int64), torch.ones(9)))
        return batch.features, tiled.features, sums.scatter.float()

    expected = results()
    with RoundingProducts(), matmul_precision("medium"):
        torch.testing.assert_close(results(), expected, rtol=1e-5, atol=1e-5)


def test_muon_s_step_on_a_gradient_of_low_rank_keeps_its_precision():
    def step():
        torch.manual_seed(0)
        weight = torch.zeros(16, 64, requires_grad=True)
        weight.grad = torch.randn(16, 1) * torch.randn(64) + 0.01 * torch.randn(16, 64)
        ctxam.Muon([weight], lr=1.0).step()
        return weight

    expected = step()
    with RoundingProducts(), matmul_precision("medium"):
        torch.testing.assert_close(step(), expected, rtol=0, atol=0.01)
