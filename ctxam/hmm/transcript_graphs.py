"""HMM graphs of transcripts, for training and aligning with a user's own network without a ctxam model."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from ctxam.hmm.contexts import MONOPHONE, Window
from ctxam.hmm.functional import Lengths, lengths_of, require_columns, search, uncompiled
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import FIRST_SPEECH, PHONE_BITS, Phones
from ctxam.hmm.saved_graphs import lexicon_tensor, restored_hmms, restored_lexicon, structure_of
from ctxam.hmm.spans import ForcedAlignment, forced_alignment
from ctxam.hmm.transcripts import Transcripts, Unknown, check_unknown, tokenised
from ctxam.hmm.tying import NO_STATE, ListTying, Tying, every_context, phone_contexts, phone_patterns, untied
from ctxam.kernels.graphs import Graphs
from ctxam.runtime.errors import require, require_type
from ctxam.runtime.restoring import Restorable
from ctxam.text.lexicon import SILENCE, Lexicon, Pronunciation
from ctxam.text.lexicon_files import LexiconSource, as_lexicon

STATES, SILENCE_STATES = 3, 1
MAX_TOKENS = (1 << PHONE_BITS) - FIRST_SPEECH + 1  # the blank is the silence phone
WINDOWS = {"monophone": MONOPHONE, "biphone": Window(1, 0, position=False), "triphone": Window(position=False)}


class TranscriptGraphs(Restorable):
    """This module turns transcripts into HMM `Graphs` for the losses and for forced alignment.

    A graph has every pronunciation of each word, and an optional pause before and after each word. The transition
    weights are a parameter that starts frozen, because gradient updates would not keep them normalised. The state dict
    also holds the lexicon and the tying, so it can be loaded into a module that was built with another tying.

    Args:
        lexicon: A lexicon file, or a mapping from each word to its phones, as `"K AE T"` or `["K", "AE", "T"]`, or to a
            list of such pronunciations.
        states: Number of HMM states in each speech phone.
        silence_states: Number of HMM states in silence and in garbage.
        tying: A state tying to use in place of monophones, such as the result of `DecisionTrees().tie` or another
            `TranscriptGraphs`. The tying sets the numbers of states and the context.
        context: The phonetic context: `monophone`, `biphone` (the left neighbour) or `triphone`. Every context has its
            own untied emissions, of which there may be at most 100,000 in all. Many biphones and triphones are rare, so
            use a `BackOffHead` with them, which is an output layer that shares parameters between similar contexts.
        unknown: How a word that the lexicon lacks is handled. With `warn` it becomes the garbage phone, and with
            `error` it is refused.

    Examples:
        >>> graphs = ctxam.TranscriptGraphs({"hi": "HH AY", "you": "Y UW"}, states=1)
        >>> graphs(["hi you", ["you"], [0, 0]])  # a text, words, or their places in the lexicon
        Graphs(graphs=3, states=25, arcs=51)
    """

    _extra_keys = "saved_structure", "saved_lexicon"
    _loads = 0  # the number of state dicts loaded, which tells a decoder when to check for changes

    def __init__(
        self,
        lexicon: LexiconSource,
        *,
        states: int = STATES,
        silence_states: int = SILENCE_STATES,
        tying: Any = None,
        context: Literal["monophone", "biphone", "triphone"] = "monophone",
        unknown: Unknown = "warn",
    ) -> None:
        super().__init__()
        require_type("states", states, int, "a whole number")
        require_type("silence_states", silence_states, int, "a whole number")
        check_unknown(unknown)
        self.lexicon = as_lexicon(lexicon)
        self.unknown = unknown
        require(context in list(WINDOWS), f'context must be monophone, biphone or triphone, not "{context}".')
        require(
            tying is None or context == "monophone",
            'The tying already sets the phonetic context. Remove the argument "context".',
        )
        if tying is None:
            phones = Phones.of(self.lexicon.phones, states, silence_states=silence_states)
            tying = None if context == "monophone" else untied(phones, WINDOWS[context])
        if tying is None:
            self.hmms = HMMs.monophones(phones, torch.device("cpu"))
        else:
            tying = tying.hmms.tying if isinstance(tying, TranscriptGraphs) else getattr(tying, "tying", tying)
            require_type("tying", tying, Tying, "what the tie method of a class in ctxam.tying gives")
            require(
                states in (STATES, tying.phones.states[-1])
                and silence_states in (SILENCE_STATES, tying.phones.states[1]),
                'The tying already sets the numbers of states. Remove the arguments "states" and "silence_states".',
            )
            tying.phones.check(self.lexicon)
            contexts = phone_contexts(tying.phones, tying.window, next(tying.buffers()).device)
            self.hmms = HMMs.initial(tying, contexts, by_state=True)
        self.hmms.requires_grad_(False)

    @classmethod
    def from_tokens(cls, tokens: int | Sequence[str], *, states: int = 1, blank: int = 0) -> "TranscriptGraphs":
        """Create graphs for a vocabulary of tokens, whose scores are in the order of the token ids, as for CTC.

        Each HMM state of a token has its own column of the scores, and the columns of token `i` start at `i · states`.
        The graphs are HMMs with transition probabilities, for up to 2,046 tokens. For the exact topology of CTC, use
        `CTCGraphs`.

        Args:
            tokens: The number of tokens, or their names, including the blank.
            states: Number of HMM states in each token.
            blank: Id of the token that may stand before, between and after the others. Unlike in CTC, no blank is
                needed between two equal tokens.

        Examples:
            >>> scores = torch.eye(3)[[0, 2, 2, 0, 1]].log()[None]
            >>> ctxam.TranscriptGraphs.from_tokens("-ab").align(scores, torch.tensor([[2, 1]])).spans[0][0][:3]
            ('b', 1, 3)
        """
        require_type("tokens", tokens, int | Sequence, "a number, or a list of names")
        require_type("states", states, int, "a whole number")
        names = list(map(str, range(tokens) if isinstance(tokens, int) else tokens))
        require(
            len(set(names)) == len(names) > 1,
            'The argument "tokens" needs a blank and at least one other token, and must have no duplicate names.',
        )
        require(
            len(names) <= MAX_TOKENS,
            f"The limit is {MAX_TOKENS:,} tokens, and there are {len(names):,}. ctxam.CTCGraphs takes any number.",
        )
        require(blank in range(len(names)), f"blank must be from 0 to {len(names) - 1}, not {blank}.")
        spoken = [token for token in range(len(names)) if token != blank]
        lexicon = Lexicon(
            (name, Pronunciation((SILENCE if token == blank else f"t{token}",))) for token, name in enumerate(names)
        )
        phones = Phones.of([f"t{token}" for token in spoken], states, silence_states=states)
        cpu = torch.device("cpu")
        columns = torch.tensor([blank, blank, *spoken], device=cpu)[:, None] * states + torch.arange(states, device=cpu)
        return cls(
            lexicon,
            tying=ListTying(phones, MONOPHONE, phone_patterns(phones, MONOPHONE, cpu), columns),
            unknown="error",
        )

    @property
    def num_emissions(self) -> int:
        """The number of emissions is the size E that the last dimension of the scores must have.

        It equals the number of tied HMM states, including those of silence and garbage.
        """
        return self.hmms.tying.num_emissions

    @cached_property
    def emissions(self) -> list[tuple[str, int]]:
        """This list gives the phone symbol and the state index, from 0, of each column of the scores.

        If several phone states share an emission, the first of them is given.
        """
        tying = self.hmms.tying
        owners: dict[int, tuple[str, int]] = {}
        for symbol, contexts in zip(tying.phones.symbols[1:], every_context(tying), strict=True):
            for state, column in enumerate(tying(contexts).T):
                for emission in set(column.tolist()) - {NO_STATE}:
                    owners.setdefault(emission, (symbol, state))
        return [owners.get(emission, ("", 0)) for emission in range(tying.num_emissions)]

    def _extra_state(self) -> dict[str, Tensor]:
        return {
            "saved_structure": structure_of(self.hmms),
            "saved_lexicon": self.lexicon.derived(lexicon_tensor).clone(),
        }

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        hmms = restored_hmms(self.hmms, state["saved_structure"], state)
        if "saved_lexicon" in state:
            self.lexicon = restored_lexicon(self.lexicon, state["saved_lexicon"], hmms.phones)
        hmms.phones.check(self.lexicon)
        self.hmms = hmms

    def _refresh(self) -> None:
        vars(self).pop("emissions", None)
        self._loads += 1

    @uncompiled
    def forward(self, transcripts: Transcripts, target_lengths: Lengths = None) -> Graphs:
        """Build the HMM graph of each transcript.

        Args:
            transcripts: B transcripts, each a string, a list of words, or a list of word ids, which are indices into
                the lexicon. Ids may also be a padded tensor [B, L], or be concatenated into one row.
            target_lengths: Number of ids in each padded or concatenated transcript, shape [B].

        Returns:
            One graph per transcript, on this module's device.

        Raises:
            CtxamError: If a transcript is malformed, or has a word that the lexicon lacks while `unknown` is `error`.
        """
        return self.hmms.token_graphs(tokenised(transcripts, target_lengths, self.lexicon, self.unknown), self.lexicon)

    @torch.no_grad()
    def align(
        self, scores: Tensor, transcripts: Transcripts, lengths: Lengths = None, target_lengths: Lengths = None
    ) -> ForcedAlignment:
        """Align each transcript with a network's scores by Viterbi search.

        Args:
            scores: Log-likelihood of every emission at every frame, shape [B, T, E].
            transcripts: B transcripts, in any form that `forward` takes.
            lengths: Number of valid frames in each utterance, shape [B]. By default, all T.
            target_lengths: Number of ids in each padded or concatenated transcript, shape [B].

        Returns:
            A `ForcedAlignment`, whose `spans` are each utterance's words with their frames and phones. An utterance
            with no path has no spans, and causes a warning.
        """
        lengths = lengths_of(scores, lengths)
        require_columns(scores, self.num_emissions)
        tokens = tokenised(transcripts, target_lengths, self.lexicon, self.unknown)
        units = self.hmms.phone_graphs(tokens, self.lexicon)
        states = self.hmms.expand(units)
        best = search(scores, states.graphs, lengths, best=True, warn=True)
        return forced_alignment(scores, best.states, best.totals, tokens, units, states, self.lexicon, self.hmms.phones)
