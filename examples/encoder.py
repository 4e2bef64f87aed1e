"""Train a small encoder from a flat start, through forward-backward: python encoder.py AUDIO_FOLDER LEXICON"""

import sys
from pathlib import Path

import soundfile
import torch
from torch import nn

import ctxam

torch.manual_seed(0)
mel = ctxam.features.FilterBank(bands=24, rate=16_000)
files = sorted(Path(sys.argv[1]).rglob("*.wav"))[:64]
recordings = [soundfile.read(file, dtype="float32") for file in files]
frames = [mel(torch.from_numpy(samples), rate) for samples, rate in recordings]
frames = [(one - one.mean(0)) / 3 for one in frames]
texts = [file.with_suffix(".txt").read_text() for file in files]

graphs = ctxam.TranscriptGraphs(sys.argv[2], states=2)
encoder = nn.Sequential(nn.Conv1d(24, 64, 3, padding=1), nn.ReLU(), nn.Conv1d(64, len(graphs.emissions), 1))
optimiser, criterion = torch.optim.Adam(encoder.parameters(), 0.02), ctxam.HMMLoss()

for step in range(121):
    batch = torch.randperm(len(files))[:8].tolist()
    features = nn.utils.rnn.pad_sequence([frames[index] for index in batch], batch_first=True)
    posteriors = encoder(features.mT).mT.log_softmax(2)
    # Dividing by the prior keeps one emission, usually silence, from taking every frame.
    scores = posteriors - posteriors.detach().exp().mean((0, 1)).log()
    loss = criterion(scores, graphs([texts[index] for index in batch]), [len(frames[index]) for index in batch])
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    if step % 40 == 0:
        print(f"step {step}: loss per frame {loss.item():.3f}")
