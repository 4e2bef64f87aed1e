import math

import pytest
import torch
import torchaudio
from hypothesis import example, given
from hypothesis import strategies as st

from ctxam.features.resampling import resampled
from ctxam.runtime.errors import CtxamError

RATES = [8000, 11_025, 12_000, 14_400, 16_000, 17_600, 22_050, 44_100, 48_000]


def noise(*shape):
    return 0.1 * torch.randn(shape, generator=torch.Generator().manual_seed(0))


def tone(hertz, rate):
    return torch.sin(2 * math.pi * hertz * torch.arange(rate // 4, dtype=torch.float64) / rate).float()


@given(st.sampled_from(RATES), st.sampled_from(RATES), st.integers(1, 30_000))
@example(44_100, 16_000, 1)
@example(44_100, 16_000, 441 * 1000 + 102)  # 160,037.007 samples, a fraction that float32 rounds away
def test_resampling_matches_torchaudio(rate, wanted, length):
    samples = noise(length)
    expected = torchaudio.functional.resample(samples, rate, wanted, lowpass_filter_width=32, rolloff=0.97)
    torch.testing.assert_close(resampled(samples, rate, wanted), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("rate", RATES)
def test_a_tone_keeps_its_amplitude_and_phase(rate):
    found = resampled(tone(1234, rate), rate, 16_000)
    torch.testing.assert_close(found[100:3900], tone(1234, 16_000)[100:3900], atol=1e-4, rtol=0)


@pytest.mark.parametrize("rate", [22_050, 44_100, 48_000])
def test_a_tone_above_the_new_nyquist_frequency_does_not_alias(rate):
    assert resampled(tone(9000, rate), rate, 16_000)[100:-100].abs().max() < 1e-3


def test_an_awkward_rate_is_rounded_to_a_multiple_of_five_hertz():
    samples = noise(2000)
    assert torch.equal(resampled(samples, 22_051, 16_000), resampled(samples, 22_050, 16_000))
    assert resampled(samples, 16_001, 16_000) is samples
    assert resampled(samples, 22_051, 22_051) is samples


def test_leading_dimensions_and_the_dtype_are_kept():
    samples = noise(2, 3, 500).double()
    found = resampled(samples, 8000, 12_000)
    assert (found.shape, found.dtype) == ((2, 3, 750), torch.float64)
    torch.testing.assert_close(found[1, 2], resampled(samples[1, 2], 8000, 12_000))
    assert resampled(noise(0), 8000, 12_000).shape == (0,)


def test_filters_that_were_cached_in_inference_mode_still_pass_gradients():
    samples = noise(30).double()
    with torch.inference_mode():
        resampled(samples, 6000, 4000)
    assert torch.autograd.gradcheck(resampled, (samples.requires_grad_(), 6000, 4000))


def test_integer_samples_and_impossible_rates_are_refused():
    with pytest.raises(CtxamError, match="floating-point"):
        resampled(torch.zeros(100, dtype=torch.int16), 8000, 16_000)
    with pytest.raises(CtxamError, match="must be positive"):
        resampled(noise(100), 0, 16_000)
