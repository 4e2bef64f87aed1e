import numpy as np
import torch

from ctxam.corpus.utterance import Utterance
from ctxam.features.mel import MFCC
from ctxam.features.store import FeatureStore
from ctxam.runtime.resources import Resources
from ctxam.training.sets import subset


def test_the_shortest_utterances_are_not_all_one_phrase():
    texts = "yes", "Yes", "yes", "yes", "yes", "see the moon", "see the sun"
    noise = np.random.default_rng(0).normal(0, 0.1, 32_000).astype(np.float32)
    utterances = [
        Utterance(str(number), noise[: 16_000 + 1600 * number], "ann", text, sample_rate=16_000)
        for number, text in enumerate(texts)
    ]
    store = FeatureStore.extract(utterances, MFCC(), Resources(torch.device("cpu")))
    assert subset(store, 5 / 3600, shortest=True).tolist() == [0, 1, 5, 6]
    assert subset(store, 6 / 3600, shortest=True).tolist() == [0, 1, 2, 5, 6]
