"""Train your own encoder with lattice-free MMI from a flat start, and then decode with it.

    python examples/lattice_free.py CORPUS [EPOCHS]

CORPUS has train/ and test/ with audio beside .txt files, lexicon.txt and lm.arpa, as the demo's RUN/corpus does.
"""

import sys
from pathlib import Path

import soundfile
import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence

import ctxam

corpus = Path(sys.argv[1])
filter_bank = ctxam.features.FilterBank(bands=24)
torch.manual_seed(0)


def read(name):
    """Each utterance's features [T, 24] and its text."""
    for path in sorted((corpus / name).rglob("*.wav")):
        samples, rate = soundfile.read(path, dtype="float32")
        frames = filter_bank(torch.from_numpy(samples), rate)
        yield (frames - frames.mean(0)) / 3, path.with_suffix(".txt").read_text()


train, test = list(read("train")), list(read("test"))
criterion = ctxam.LFMMILoss.from_transcripts([text for _, text in train], corpus / "lexicon.txt")
encoder = nn.Sequential(
    nn.Conv1d(24, 96, 5, stride=3, padding=2), nn.ReLU(),
    nn.Conv1d(96, 96, 3, padding=1), nn.ReLU(),
    nn.Conv1d(96, criterion.num_emissions, 1),
)  # fmt: skip


def outputs(batch):
    """Raw outputs [B, T / 3, E], with no softmax, and their lengths."""
    features = pad_sequence([frames for frames, _ in batch], batch_first=True)
    return encoder(features.mT).mT, [(len(frames) + 2) // 3 for frames, _ in batch]


optimiser = torch.optim.AdamW(encoder.parameters(), lr=3e-3)
for epoch in range(int(sys.argv[2]) if sys.argv[2:] else 10):
    for rows in torch.randperm(len(train)).split(8):
        batch = [train[row] for row in rows]
        loss = criterion(*outputs(batch), [text for _, text in batch])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    print(f"epoch {epoch + 1}: loss {loss.item():.3f}")

results = ctxam.Decoder(criterion.graphs, corpus / "lm.arpa")(*outputs(test))
print(f"WER {ctxam.score([text for _, text in test], results).rate:.1f} %")
