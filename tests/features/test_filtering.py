import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from ctxam.features import filtering
from ctxam.features.filtering import fir_filter, one_pole_filter


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@given(st.integers(0, 3000), st.floats(-1, 1), st.sampled_from([torch.float32, torch.float64]))
@example(0, 0.5, torch.float32)
@example(1025, 0.94, torch.float32)
@example(1025, 1.0, torch.float64)
def test_the_one_pole_filter_matches_scipy_and_leaves_its_input_alone(length, pole, dtype):
    inputs = noise(length, 3).to(dtype)
    found = one_pole_filter(inputs, pole)
    expected = scipy.signal.lfilter([1], [1, -pole], noise(length, 3).double(), axis=0)
    # In float64 the limit is the rounding of scipy, which builds up from frame to frame.
    rounding = {torch.float32: 1e-5, torch.float64: 1e-12}[dtype] * np.abs(expected).max(initial=1)
    np.testing.assert_allclose(found, expected, atol=rounding, rtol=0)
    assert found.dtype == dtype and torch.equal(inputs, noise(length, 3).to(dtype))


def test_the_impulse_response_of_the_one_pole_filter_is_geometric_far_below_its_peak():
    response = one_pole_filter(torch.eye(500, 1), 0.94)[:, 0]
    np.testing.assert_allclose(response, 0.94 ** np.arange(500), rtol=1e-5)


def test_the_gradient_of_the_one_pole_filter_matches_finite_differences():
    assert torch.autograd.gradcheck(one_pole_filter, (noise(11, 2).double().requires_grad_(), 0.9))


@pytest.mark.parametrize("stride", [1, 2, 3, 20])
@pytest.mark.parametrize("length", [7, 8, 200])
@pytest.mark.parametrize("product", [torch.float32, torch.float64], ids=["convolution", "blocks"])
def test_the_fir_filter_is_a_strided_correlation(monkeypatch, stride, length, product):
    monkeypatch.setattr(filtering, "product_dtype", lambda _: product)
    monkeypatch.setattr(filtering, "WINDOW_VALUES_AT_ONCE", 100)
    signals, filters = noise(2, length), noise(3, 7)
    expected = [[np.correlate(signal, taps)[::stride] for taps in filters.numpy()] for signal in signals.numpy()]
    np.testing.assert_allclose(fir_filter(signals, filters, stride).mT, expected, atol=1e-5)
