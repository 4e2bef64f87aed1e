import torch
from torchaudio.functional import mu_law_encoding

from ctxam.report.viewer import mu_law


def test_the_viewer_s_mu_law_matches_torchaudio_and_clips():
    samples = torch.linspace(-1.5, 1.5, 3001)
    assert mu_law(samples).tolist() == mu_law_encoding(samples.clamp(-1, 1), 256).tolist()
    assert mu_law(torch.tensor([-1.0, 0.0, 1.0])).tolist() == [0, 128, 255]
