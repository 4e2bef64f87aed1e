"""Monophone graphs for transcripts, for training one's own model with no ctxam model at hand."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from torch import nn

from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import Phones
from ctxam.kernels.graphs import Graphs
from ctxam.runtime.errors import require
from ctxam.text.lexicon import SPECIAL, Lexicon, Pronunciation, read_lexicon


class TranscriptGraphs(nn.Module):
    """Turns texts into `Graphs`. `lexicon` is a file, or maps each word to its phones, as in `{"cat": "K AE T"}`.

    The transition weights are a parameter, frozen at first: nothing would keep them normalised.

    Args:
        states: of each phone.
        silence_states: of silence.
    """

    def __init__(self, lexicon: str | Path | Mapping[str, str], *, states: int = 3, silence_states: int = 1) -> None:
        super().__init__()
        if isinstance(lexicon, Mapping):
            require(lexicon and all(map(str.split, lexicon.values())), "Each word of the lexicon needs phones.")
            phones = {word: tuple(SPECIAL.get(one, one) for one in text.split()) for word, text in lexicon.items()}
            self.lexicon = Lexicon((word, Pronunciation(own)) for word, own in phones.items())
        else:
            self.lexicon = read_lexicon(lexicon)
        phone_set = Phones.of(self.lexicon.phones, states, silence_states=silence_states)
        self.hmms = HMMs.monophones(phone_set, torch.device("cpu")).requires_grad_(False)

    @property
    def emissions(self) -> list[tuple[str, int]]:
        """The phone and the state, from 0, that each column of the scores stands for."""
        phones = self.hmms.phones
        return [
            (symbol, state)
            for symbol, count in zip(phones.symbols, phones.states, strict=True)
            for state in range(count)
        ]

    def forward(self, transcripts: Sequence[str]) -> Graphs:
        """One graph per text, on this module's device."""
        return self.hmms.graphs(transcripts, self.lexicon)
