"""Any network runs as `(features, lengths) -> (outputs, lengths)`."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

import ctxam
from ctxam.emissions.encoder import Encoder
from ctxam.emissions.networks import VARIANCE_FLOOR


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


@given(st.integers(1, 40), st.integers(3, 30))
def test_pooled_statistics_are_those_of_the_nearby_frames_at_any_stride(frames, pooling):
    torch.manual_seed(0)
    network = ctxam.TDNN(4, 5, width=16, bottleneck=3, steps=(3,), pooling=pooling).eval().double()
    seen = {}
    network.statistics.narrow.register_forward_hook(lambda _, __, output: seen.update(hidden=output.relu()))
    network.statistics.widen.register_forward_hook(lambda _, inputs, __: seen.update(pooled=inputs[0]))
    features = torch.randn(2, frames + 2 * network.context, 4, dtype=torch.float64)
    outputs = network(features)
    hidden = seen["hidden"].view(2, -1, 3)
    times = range(hidden.shape[1])
    for time in times:
        near = hidden[:, [other for other in times[time % 3 :: 3] if abs(other - time) <= pooling]]
        expected = torch.cat([near.mean(1), (near.var(1, correction=0) + VARIANCE_FLOOR).sqrt()], dim=1)
        torch.testing.assert_close(seen["pooled"][:, time], expected)
    torch.testing.assert_close(network(features, 3), outputs[:, ::3])


@pytest.mark.parametrize("mixed", [False, True])
def test_pooling_keeps_its_precision_at_the_end_of_a_long_recording(mixed):
    torch.manual_seed(0)
    network = ctxam.TDNN(4, 5, width=8, bottleneck=3, steps=(1,), pooling=5).eval()
    features = torch.randn(1, 300_000, 4)
    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16, mixed):
        whole, alone = network(features)[:, -20:], network(features[:, -50:])[:, -20:]
    torch.testing.assert_close(whole, alone, atol=0.05 if mixed else 5e-5, rtol=0)


@pytest.mark.parametrize("pooling", [-3, 2])
def test_pooling_that_could_have_no_effect_is_refused(pooling):
    with pytest.raises(ctxam.CtxamError, match="pooling must be 0, or at least"):
        ctxam.TDNN(4, 5, pooling=pooling)


def test_a_network_with_no_time_delay_layers_still_pools():
    features = torch.randn(1, 20, 4, requires_grad=True)
    ctxam.TDNN(4, 5, steps=(), pooling=9).eval()(features)[0, 0].sum().backward()
    assert features.grad[0].any(1).tolist() == [True] * 12 + [False] * 8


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
