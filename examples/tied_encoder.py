"""From waveforms to words with an encoder of one's own, in two processes:
python tied_encoder.py train LIST LEXICON MODEL       LIST has lines of `AUDIO<tab>TEXT`
python tied_encoder.py decode LIST ARPA MODEL
"""

import sys
from pathlib import Path

import soundfile
import torch
from torch import nn

import ctxam
from ctxam.features import MFCC
from ctxam.tying import ContextStatistics, DecisionTrees


class Encoder(ctxam.Scorer):
    num_emissions = 0  # set below

    def __init__(self, num_emissions, width=128):
        super().__init__()
        self.num_emissions, self.width = num_emissions, width
        self.body = nn.Sequential(nn.Conv1d(13, width, 7, 3, 3), nn.ReLU(), nn.BatchNorm1d(width))  # stride 3
        for _ in range(3):
            self.body.extend([nn.Conv1d(width, width, 3, 1, 1), nn.ReLU(), nn.BatchNorm1d(width), nn.Dropout(0.2)])
        self.head = nn.Linear(width, num_emissions)
        self.register_buffer("prior", torch.full((num_emissions,), 1 / num_emissions))

    def forward(self, features, lengths):
        scores, lengths = self.head(self.body(features.mT).mT).log_softmax(2), (lengths + 2) // 3
        if self.training:  # dividing by the prior keeps silence from taking every frame
            self.prior.lerp_(scores.detach()[torch.arange(scores.shape[1]) < lengths[:, None]].exp().mean(0), 0.1)
        return scores - self.prior.log(), lengths


def batches(size):
    for rows in torch.randperm(len(frames)).split(size):
        features = nn.utils.rnn.pad_sequence([frames[row] for row in rows], batch_first=True)
        yield features, torch.tensor([len(frames[row]) for row in rows]), [takes[row].text for row in rows]


def fit(encoder, graphs, epochs):
    optimiser = torch.optim.AdamW(encoder.train().parameters(), weight_decay=0.1)
    for epoch in range(epochs):
        optimiser.param_groups[0]["lr"] = 0.005 * (1 - epoch / epochs)
        for features, lengths, texts in batches(16):
            noise = torch.randn_like(features) + torch.randn_like(features[:, :1])
            scores, lengths = encoder(features + 0.4 * noise, lengths)
            ctxam.HMMLoss()(scores, graphs(texts), lengths).backward()
            optimiser.step()
            optimiser.zero_grad()
    return ctxam.AcousticModel.from_parts(extractor, encoder.eval(), graphs)


command, listing, resource, folder = sys.argv[1:]
rows = [line.split("\t") for line in Path(listing).read_text().splitlines()]
takes = [
    ctxam.Utterance(path, audio, text=text, sample_rate=rate)
    for path, text in rows
    for audio, rate in [soundfile.read(path)]
]
if command == "train":
    torch.manual_seed(0)
    extractor, graphs = MFCC(normalise="mean_variance"), ctxam.TranscriptGraphs(resource, states=2)
    model = ctxam.AcousticModel.from_parts(extractor, Encoder(graphs.num_emissions), graphs)
    frames = [model.features(take.audio, sample_rate=take.sample_rate) for take in takes]
    first, statistics = fit(model.scorer, graphs, 8).scorer, 0
    for features, lengths, texts in batches(64):
        scores, lengths = first(features, lengths)
        statistics += ContextStatistics.from_alignment(graphs.align(scores, texts, lengths), features[:, ::3])
    tied = ctxam.TranscriptGraphs(resource, tying=DecisionTrees(leaves=150, min_leaf_frames=30).tie(statistics))
    second = Encoder(tied.num_emissions)
    second.body = first.body
    ctxam.save_model(fit(second, tied, 12), folder)
else:
    print(ctxam.score(takes, ctxam.Recogniser(ctxam.load_model(folder, allow=[Encoder]), resource).transcribe(takes)))
