"""Train an encoder with a back-off output layer, and then improve it with a sequence-discriminative loss.

python examples/sequence_training.py AN4 [mce|mmi|boosted_mmi|mwer]
"""

import re
import sys
from pathlib import Path

import soundfile
import torch
from torch import nn

import ctxam

root, criterion = Path(sys.argv[1]), (sys.argv[2:] or ["boosted_mmi"])[0]
mfcc, train, dev = ctxam.features.MFCC(), [], []
names, lines = ((root / f"etc/an4_train.{kind}").read_text().splitlines() for kind in ("fileids", "transcription"))
held_out = sorted({Path(name).parent for name in names})[::6]  # AN4 has no development speakers of its own
for name, line in zip(names, lines, strict=True):
    samples, rate = soundfile.read(next(root.glob(f"wav/{name}.*")), dtype="float32")
    frames, text = mfcc(torch.from_numpy(samples), rate), re.sub(r"<\S+>|\(\S+\)", "", line)
    (dev if Path(name).parent in held_out else train).append(((frames - frames.mean(0)) / frames.std(0), text))

torch.manual_seed(0)
torch.set_num_threads(1)  # the layers are too small to gain from more
lattice_free = ctxam.LFMMILoss.from_transcripts([text for _, text in train], root / "etc/an4.dic", histories=0)
body = nn.Sequential(nn.Conv1d(13, 128, 7, 3, 3), nn.ReLU(), nn.BatchNorm1d(128))  # with a frame every 30 ms
for _ in range(3):
    body.extend([nn.Conv1d(128, 128, 3, 1, 1), nn.ReLU(), nn.BatchNorm1d(128), nn.Dropout(0.1)])
head = ctxam.BackOffHead(inputs=128, graphs=lattice_free.graphs)  # no two biphones are tied
network = nn.ModuleList([body, head])
decoder = ctxam.Decoder(lattice_free.graphs, root / "etc/an4.lm", lattice_beam=8)


def scored(batch):
    """The scores [B, T / 3, E], their lengths and the transcripts, which is what the losses and `tune` take."""
    features = nn.utils.rnn.pad_sequence([frames for frames, _ in batch], batch_first=True)
    if network.training:
        features = features + 0.4 * (torch.randn_like(features) + torch.randn_like(features[:, :1]))
    return head(body(features.mT).mT), [(len(frames) + 2) // 3 for frames, _ in batch], [text for _, text in batch]


def fit(name, loss, epochs, lr):
    batches = sorted(train, key=lambda pair: len(pair[0]))
    batches = [batches[start : start + 16] for start in range(0, len(batches), 16)]
    optimiser = torch.optim.AdamW(network.train().parameters(), lr)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, epochs * len(batches))
    for number in torch.cat([torch.randperm(len(batches)) for _ in range(epochs)]):
        optimiser.zero_grad()
        loss(*scored(batches[number])).backward()
        optimiser.step()
        schedule.step()
    network.eval()
    scores, lengths, texts = scored(dev)
    decoder.tune(scores, lengths, texts)
    print(f"After {name}:", ctxam.score(texts, decoder(scores, lengths)), flush=True)


fit("lattice-free MMI", lattice_free, epochs=8, lr=0.005)
fit(criterion, ctxam.SequenceLoss(decoder, criterion=criterion), epochs=3, lr=0.001)
