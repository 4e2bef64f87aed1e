import math

import pytest
import torch
from torchaudio.compliance import kaldi

from ctxam.features.kaldi import WINDOWS, KaldiMFCC
from ctxam.runtime.errors import CtxamError

OPTIONS = [
    {},
    *({"window_type": name} for name in WINDOWS),
    {"use_energy": False},
    {"raw_energy": False},
    {"energy_floor": 4e9},
    {"snip_edges": False},
    {"cepstral_lifter": 0.0},
    {"preemphasis_coefficient": 0.0},
    {"remove_dc_offset": False},
    {"num_ceps": 40, "num_mel_bins": 40, "low_freq": 40.0, "high_freq": -400.0},
    {"high_freq": 3700.0},
]


def noise(samples):
    return 0.01 + 0.1 * torch.randn(samples, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(("rate", "window", "hop"), [(16_000, 25, 10), (22_050, 25, 10), (8000, 32, 32)])
def test_every_option_matches_torchaudio(options, rate, window, hop):
    samples = noise(4321)
    found = KaldiMFCC(rate=rate, window=window / 1000, hop=hop / 1000, dither=0, **options)(samples, rate)
    framing = {"sample_frequency": rate, "frame_length": window, "frame_shift": hop}
    expected = kaldi.mfcc(32768 * samples[None], **framing, **{"use_energy": True, "energy_floor": 0.0} | options)
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)


def test_digital_silence_has_the_floor_as_its_energy_and_a_flat_spectrum():
    expected = torch.zeros(8, 13).index_fill(1, torch.tensor(0), math.log(2**-23))
    torch.testing.assert_close(KaldiMFCC(dither=0)(torch.zeros(1600), 16_000), expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize(("name", "value"), [("preemphasis_coefficient", 1.5), ("energy_floor", -1.0)])
def test_an_option_out_of_range_is_named(name, value):
    with pytest.raises(CtxamError, match=f"{name} must be .*, not {value}"):
        KaldiMFCC(**{name: value})
