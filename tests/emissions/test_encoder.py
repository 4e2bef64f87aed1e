"""Any network runs as `(features, lengths) -> (outputs, lengths)`."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

import ctxam
from ctxam.emissions.encoder import Encoder


def encoder_of(kind, outputs=3, **settings):
    torch.manual_seed(0)
    return Encoder(kind, settings, outputs, torch.zeros(4), torch.ones(4)).eval()


class Centres(nn.Module):
    """Copies the middle frame of each window, as a convolution with no padding would see it."""

    def __init__(self, inputs, outputs, size, step):
        super().__init__()
        self.size, self.step = size, step

    def forward(self, frames, frame_counts):
        windows = frames.unfold(1, self.size, self.step)
        return windows[:, :, :3, self.size // 2], (frame_counts - self.size) // self.step + 1


@given(st.integers(0, 6), st.integers(1, 6), st.lists(st.integers(1, 40), min_size=1, max_size=3), st.booleans())
def test_a_network_that_subsamples_and_loses_frames_stays_on_the_clock(half, step, lengths, training):
    encoder = encoder_of(Centres, size=2 * half + 1, step=step).train(training)
    times = torch.arange(float(max(lengths)))[None, :, None].expand(len(lengths), -1, 4)
    assert (encoder.subsampling, encoder.context) == (step, half)
    for stride in 1, step, 2 * step:
        outputs, counts = encoder(times, torch.tensor(lengths), stride)
        for row, count, length in zip(outputs, counts, lengths, strict=True):
            assert row[:count, 0].tolist() == [frame - frame % step for frame in range(0, length, stride)]


class BLSTM(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.lstm = nn.LSTM(inputs, 5, batch_first=True, bidirectional=True)
        self.output = nn.Linear(10, outputs)

    def forward(self, features):
        return self.output(self.lstm(features)[0])


class PackedBLSTM(BLSTM):
    def forward(self, features, lengths):
        packed = pack_padded_sequence(features, lengths.cpu(), batch_first=True, enforce_sorted=False)
        hidden, lengths = pad_packed_sequence(self.lstm(packed)[0], batch_first=True)
        return self.output(hidden), lengths


@pytest.mark.parametrize("name", ["BLSTM", "PackedBLSTM", "TDNN", "Conformer"])
def test_outputs_are_the_same_alone_and_in_a_batch(name):
    if name == "Conformer":  # it has no output layer, and its convolutions read the padding
        sizes = {"num_heads": 2, "ffn_dim": 8, "num_layers": 1, "depthwise_conv_kernel_size": 7}
        encoder = encoder_of(pytest.importorskip("torchaudio.models").Conformer, **sizes)
    else:
        encoder = encoder_of({"BLSTM": BLSTM, "PackedBLSTM": PackedBLSTM, "TDNN": ctxam.TDNN}[name])
    features, lengths = torch.randn(3, 30, 4), torch.tensor([11, 27, 11])
    outputs, counts = encoder(features, lengths, 3)
    assert (outputs.shape, counts.tolist()) == ((3, 10, 3), [4, 9, 4])
    for row, length in enumerate(lengths):
        torch.testing.assert_close(outputs[row, : counts[row]], encoder(features[row, None, :length], stride=3)[0][0])


@pytest.mark.parametrize("channels", [(), (2,), (2, 3), (2, 3, 4)])
def test_a_tdnn_reads_exactly_its_context_and_a_stride_only_skips_outputs(channels):
    torch.manual_seed(0)
    network = ctxam.TDNN(11, 5, width=32, bottleneck=8, steps=(3, 6), channels=channels).eval()
    features = torch.randn(8, 20 + 2 * network.context, 11, requires_grad=True)
    outputs = network(features)
    assert outputs.shape == (8, 20, 5)
    torch.testing.assert_close(network(features, 3), outputs[:, ::3])
    outputs[:, 7].sum().backward()
    read = features.grad.abs().sum((0, 2)).nonzero()[:, 0]
    assert (read.min(), read.max()) == (7, 7 + 2 * network.context)


def test_a_network_is_given_the_lengths_in_training():
    encoder = encoder_of(PackedBLSTM).train()
    features = torch.randn(2, 9, 4)
    alone = encoder.network(features[:1, :5], torch.tensor([5]))[0]
    torch.testing.assert_close(encoder(features, torch.tensor([5, 8]))[0][:1, :5], alone)


class Halving(BLSTM):
    def forward(self, features):
        return super().forward(features[:, ::2])


class Doubling(BLSTM):
    def forward(self, features, lengths):
        return super().forward(features).repeat_interleave(2, 1), 2 * lengths


class Wide(BLSTM):
    def forward(self, features, lengths):
        return self.lstm(features)[0], lengths


@pytest.mark.parametrize(
    ("kind", "message"),
    [(Halving, "must take and return `lengths`"), (Doubling, "400 outputs for 200 frames"), (Wide, "of 10 values")],
)
def test_a_network_that_breaks_the_contract_is_told_how(kind, message):
    with pytest.raises(ctxam.CtxamError, match=message):
        encoder_of(kind)(torch.zeros(1, 8, 4))
