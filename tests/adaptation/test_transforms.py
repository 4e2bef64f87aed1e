import itertools

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ctxam import GaussianMixtures
from ctxam.adaptation.fmllr import FMLLR
from ctxam.adaptation.lda import ClassStatistics, estimate_lda
from ctxam.adaptation.rows import maximise
from ctxam.adaptation.statistics import fmllr_statistics, mllt_statistics
from ctxam.adaptation.transforms import SpeakerTransforms
from ctxam.kernels.backend import Occupancies
from ctxam.kernels.select import select_backend
from ctxam.runtime.ranks import Ranks

BACKEND = select_backend("auto", torch.device("cpu"))


def objective(statistics, rows):
    curvature = torch.einsum("biv,bivw,biw->b", rows, statistics.quadratic, rows)
    jacobian = statistics.count * rows[..., : rows.shape[1]].slogdet()[1]
    return jacobian + (rows * statistics.linear).sum((1, 2)) - curvature / 2


def sample(seed, count, dimension=4):
    """A model of 12 Gaussians, frames drawn from it, and their classes."""
    torch.manual_seed(seed)
    means, variances, classes = (
        3 * torch.randn(12, dimension),
        3 * torch.rand(12, dimension) ** 2 + 0.1,
        torch.randint(12, (count,)),
    )
    frames = means[classes] + variances[classes].sqrt() * torch.randn(count, dimension)
    return (
        GaussianMixtures.single(means, variances),
        frames,
        Occupancies(torch.arange(count), classes, torch.ones(count)),
    )


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 5), st.booleans())
def test_the_objective_is_the_change_in_likelihood_and_never_falls(seed, dimension, affine):
    gmm, frames, occupancies = sample(seed, 700, dimension)
    frames = frames @ (torch.eye(dimension) + 0.3 * torch.randn(dimension, dimension))
    statistics = (fmllr_statistics if affine else mllt_statistics)(BACKEND, gmm.mixtures(), frames, occupancies)
    steps = [maximise(statistics, BACKEND, sweeps) for sweeps in range(5)]
    values = [objective(statistics, rows).item() for rows in steps]
    assert all(after >= before - 1e-6 * abs(before) for before, after in itertools.pairwise(values))

    def likelihood(rows):
        matrix, means = rows[:, :dimension], gmm.means.double()[occupancies.emissions]
        deviations = frames.double() @ matrix.T + rows[:, -1] - means if affine else (frames - means) @ matrix.T
        return 700 * matrix.slogdet()[1] - (deviations**2 / gmm.log_spreads.exp()[occupancies.emissions]).sum() / 2

    assert values[-1] - values[0] == pytest.approx(
        (likelihood(steps[-1][0]) - likelihood(steps[0][0])).item(), rel=1e-3, abs=0.05
    )


def test_fmllr_recovers_a_planted_transform():
    gmm, frames, occupancies = sample(0, 30_000)
    planted = torch.eye(4, 5) + 0.25 * torch.randn(4, 5)
    distorted = (frames - planted[:, -1]) @ planted[:, :-1].inverse().T
    (found,) = FMLLR().solve(fmllr_statistics(BACKEND, gmm.mixtures(), distorted, occupancies), BACKEND)
    torch.testing.assert_close(found.float(), planted, atol=0.02, rtol=0)


def test_mllt_undoes_a_planted_mixing():
    gmm, frames, occupancies = sample(1, 30_000)
    mixing = torch.eye(4) + 0.2 * torch.randn(4, 4)
    gmm.means.data = gmm.means.data @ mixing.T
    (found,) = maximise(mllt_statistics(BACKEND, gmm.mixtures(), frames @ mixing.T, occupancies), BACKEND, 100)
    torch.testing.assert_close(found.float() @ mixing, torch.eye(4), atol=0.03, rtol=0)


def test_less_speech_gets_a_simpler_transform_and_parts_of_a_speaker_add():
    def statistics(count):
        gmm, frames, occupancies = sample(2, count)
        return fmllr_statistics(BACKEND, gmm.mixtures(), frames + 0.3 * frames.roll(1, 1) + 1, occupancies)

    identity = torch.eye(4, 5).repeat(6, 1, 1)
    parts = [
        (0, statistics(0)),
        (1, statistics(50)),
        (2, statistics(300)),
        (3, statistics(300)),
        (3, statistics(300)),
        (5, statistics(900)),
    ]
    changed = (FMLLR().estimate(parts, identity, BACKEND, Ranks()) != identity).sum((1, 2))
    assert changed.tolist() == [0, 0, 8, 20, 0, 20]


def test_composed_maps_act_in_order():
    outer, inner, x = torch.randn(1, 2, 3), torch.randn(1, 2, 3), torch.tensor([0.5, -2, 1])
    both = SpeakerTransforms(outer).after(SpeakerTransforms(inner))
    torch.testing.assert_close(both.matrices @ x, outer @ torch.cat([inner[0] @ x, x[-1:]]))


def test_lda_matches_the_generalised_eigenproblem():
    _, frames, occupancies = sample(3, 2000, 6)
    frames = frames @ torch.randn(6, 6) + 2
    statistics = ClassStatistics.zeros(13, 6, frames.device)
    statistics.add(frames, occupancies)
    x, labels = frames.double().numpy(), occupancies.emissions.numpy()
    means = np.stack([x[labels == label].mean(0) for label in range(12)])[labels]
    _, vectors = scipy.linalg.eigh(np.cov(means.T, bias=True), np.cov((x - means).T, bias=True))
    np.testing.assert_allclose(
        np.abs(estimate_lda(statistics, 3).numpy()), np.abs(vectors[:, ::-1][:, :3].T), rtol=0.01, atol=1e-3
    )


@pytest.mark.parametrize("level", [0.0, 2.0])
def test_constant_and_repeated_dimensions_are_regularised_and_reported(caplog, level):
    gmm, frames, occupancies = sample(4, 3000)
    frames[:, 0], frames[:, 1], gmm.means.data[:, 0] = level, frames[:, 2], level
    statistics = ClassStatistics.zeros(12, 4, frames.device)
    statistics.add(frames, occupancies)
    assert estimate_lda(statistics, 4).isfinite().all()
    assert "LDA: 2 of 4 directions" in caplog.text
    (affine,) = FMLLR().solve(fmllr_statistics(BACKEND, gmm.mixtures(), frames, occupancies), BACKEND)
    (square,) = maximise(mllt_statistics(BACKEND, gmm.mixtures(), frames, occupancies).with_prior(1.0), BACKEND)
    assert "fMLLR: some feature dimensions are constant" in caplog.text
    assert affine.isfinite().all()
    assert square.isfinite().all()
    assert [affine[0, 0].item(), square[0, 0].item()] == pytest.approx([1, 1], abs=1e-3)
