import math

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.signal
import torch

from ctxam.features import auditory
from ctxam.features.auditory import PLP, CriticalBands, ModulationSpectrogram, Streams
from ctxam.features.front_end import FrontEnd
from ctxam.features.landmarks import Landmarks
from ctxam.features.mel import MFCC

RATE = 16_000
TIMES = torch.arange(4 * RATE) / RATE


def noise(seed=0):
    return 0.05 * torch.randn(len(TIMES), generator=torch.Generator().manual_seed(seed))


def test_predictor_cepstra_are_those_of_scipys_all_pole_fit():
    spectrum = np.random.default_rng(0).uniform(1, 9, 21)
    lags = np.fft.irfft(spectrum)[:13]
    poles = scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])
    model = (lags[0] - poles @ lags[1:]) / np.abs(np.fft.rfft([1, *-poles], 4096)) ** 2
    np.testing.assert_allclose(
        auditory.predictor_cepstra(torch.tensor(spectrum)[None], 13)[0], np.fft.irfft(np.log(model))[:13], atol=1e-5
    )


def test_critical_bands_are_evenly_spaced_in_bark():
    top, bottom = (6 * math.asinh(hertz / 600) for hertz in (8000, 20))
    for band in 2, 9, 16:
        hertz = 600 * math.sinh((bottom + (band + 1) * (top - bottom) / 20) / 6)
        assert (
            CriticalBands(bands=19, preemphasis=0)(torch.sin(2 * math.pi * hertz * TIMES), RATE).mean(0).argmax()
            == band
        )


def test_rasta_is_its_stated_filter_and_removes_a_fixed_channel():
    logs = torch.randn(200, 3).index_fill(0, torch.tensor(0), 0)
    expected = scipy.signal.lfilter([0.2, 0.1, 0, -0.1, -0.2], [1, -0.94], logs, axis=0)
    np.testing.assert_allclose(auditory.rasta(logs + 7)[:-2], expected[2:], atol=1e-4)
    coloured = torch.from_numpy(scipy.signal.lfilter([2, 1.2], [1], noise())).float()
    plain, filtered = ((one(coloured, RATE) - one(noise(), RATE)).abs().mean() for one in (PLP(), PLP(rasta=True)))
    assert filtered < plain / 10


def test_the_envelope_filters_have_the_stated_bands():
    slow, fast = (
        np.abs(scipy.signal.freqz(taps, worN=[0, 4, 8, 12, 16, 25], fs=100)[1])
        for taps in auditory.envelope_filters(0.01, "cpu").numpy()
    )
    np.testing.assert_allclose([slow, fast], [[1, 1, 0.5, 0, 0, 0], [0, 0, 0.5, 1, 0.5, 0]], atol=0.02)


def test_the_modulation_spectrogram_matches_scipys_filters():
    amplitudes = (CriticalBands(bands=14)(noise(), RATE).double() / 2).exp().numpy()
    filters = auditory.envelope_filters(0.01, "cpu").numpy()
    envelopes = np.hstack([scipy.ndimage.correlate1d(amplitudes, taps, axis=0, mode="nearest") for taps in filters])
    pole, sizes = math.exp(-0.01 / 0.32), np.abs(envelopes)
    level, _ = scipy.signal.lfilter([1 - pole], [1, -pole], sizes, axis=0, zi=pole * sizes[:1])
    found = ModulationSpectrogram()(noise(), RATE)
    np.testing.assert_allclose(found * found.abs(), envelopes / level.clip(1e-3 * amplitudes.mean()), atol=1e-4)


def test_the_modulation_spectrogram_hears_the_rate_and_not_the_level():
    def heard(hertz, level=1.0):
        return ModulationSpectrogram(dither=0)(
            level * torch.sin(6000 * TIMES) * (1 + 0.8 * torch.sin(2 * math.pi * hertz * TIMES)), RATE
        )[100:-100]

    torch.testing.assert_close(heard(4, 0.5)[:, 4:7], heard(4, 0.05)[:, 4:7], atol=0.02, rtol=0)
    for column, hertz in (5, 3), (14 + 5, 12):
        assert np.abs(np.fft.rfft(heard(hertz)[:, column]))[1:].argmax() + 1 == 2 * hertz
    assert heard(12)[:, 5].std() < heard(3)[:, 5].std() / 10


def test_each_stream_has_its_own_columns():
    frames = Streams()(noise(), RATE)
    front_end = FrontEnd.deltas(Streams(), 1)
    features, columns = front_end(frames, torch.tensor([0, len(frames)])), front_end.streams()
    assert [len(own) for own in columns] == [26, 26, 28]
    torch.testing.assert_close(features[:, columns[1][:13]], PLP(rasta=True)(noise(), RATE))
    assert [len(own) for own in front_end.then(torch.randn(5, 80)).streams()] == [5]


def test_landmarks_lie_at_changes_and_hold_the_means_of_their_regions():
    changes = torch.tensor([0.5, 0.56, 1.3, 2.0])
    samples = noise() * torch.where((TIMES[:, None] >= changes).sum(1) % 2 == 0, 0.1, 5)
    frames, cepstra = Landmarks()(samples, RATE), MFCC(hop=0.005, cepstra=14)(samples, RATE)
    hops = frames[:, -1].long()
    assert frames.shape[1] == 112 + 1
    assert (0.005 * hops[:, None] - changes).abs().amin(0).max() <= 0.0151
    assert hops.diff().min() > 0 and len(hops) < len(cepstra) / 4
    at = hops[len(hops) // 2]
    regions = cepstra[at - 15 : at + 15].split([8, 4, 2, 1, 1, 2, 4, 8])
    assert frames[len(hops) // 2, :-1].tolist() == pytest.approx(
        torch.cat([one.mean(0) for one in regions]).tolist(), abs=1e-3
    )


def test_long_gaps_between_landmarks_are_divided_evenly():
    samples = torch.randn(RATE, generator=torch.Generator().manual_seed(0)) / 9
    peaks, filled = (Landmarks(min_gap=0.04, max_gap=gap)(samples, RATE) for gap in (None, 0.03))
    assert torch.equal(filled[torch.isin(filled[:, -1], peaks[:, -1])], peaks)
    assert filled[:, -1].diff().max() <= 6 < peaks[:, -1].diff().max()
    assert len(filled) == 1 + (peaks[:, -1].diff() / 6).ceil().sum()
