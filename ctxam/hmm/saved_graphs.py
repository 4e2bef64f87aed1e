"""The lexicon and the structure of the HMMs as tensors, for the state dict of a `TranscriptGraphs`."""

import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from ctxam.hmm.contexts import Window
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import Phones
from ctxam.hmm.topology import Topology
from ctxam.hmm.tree import TreeTying
from ctxam.hmm.tying import ListTying, StateListTying, TableTying
from ctxam.runtime.errors import require, some_of
from ctxam.runtime.restoring import json_tensor, tensor_json
from ctxam.runtime.serialisation import Deserialiser, Serialiser
from ctxam.text.lexicon import Lexicon, Pronunciation

PARTS = HMMs, Phones, Topology, Window, ListTying, StateListTying, TableTying, TreeTying
NAME = "hmms"  # with this prefix, the saved structure names each tensor by its key in the state dict


def _own_classes(hmms: HMMs) -> list[str]:
    return [type(part).__name__ for part in hmms.modules() if type(part) not in PARTS]


def structure_of(hmms: HMMs) -> Tensor:
    """Return the classes and settings of `hmms` as JSON text that is encoded in a tensor.

    If the HMMs have a tying of a user-defined class, only the name of that class is stored.
    """
    return json_tensor(_own_classes(hmms) or Serialiser().describe(hmms, NAME))


def restored_hmms(hmms: HMMs, structure: Tensor, state: Mapping[str, Tensor]) -> HMMs:
    """Restore the HMMs from the state dict `state`, given the saved `structure` that `structure_of` made.

    If `hmms` already have the saved structure and tyings, they are returned unchanged. Otherwise new HMMs are built on
    the device of `hmms`.
    """
    saved = tensor_json(structure)
    if isinstance(saved, list):
        require(
            saved == _own_classes(hmms),
            f"The saved tying is a {saved[0]}. Build the TranscriptGraphs with a tying of that class before you load "
            "the state dict.",
        )
        return hmms
    tables = ((table.cpu(), state[key].to("cpu", table.dtype)) for key, table in hmms.named_buffers(NAME))
    if saved == tensor_json(structure_of(hmms)) and all(torch.equal(*pair) for pair in tables):
        return hmms
    transitions = hmms.log_transitions
    tensors = {key: tensor.to(transitions.device, copy=True) for key, tensor in state.items() if key.startswith(NAME)}
    restored = Deserialiser(tensors, {kind.__name__: kind for kind in PARTS}).build(saved)
    restored.log_transitions.requires_grad_(transitions.requires_grad)
    if transitions.requires_grad:  # an optimiser may hold the parameter already
        transitions.data, transitions.grad = restored.log_transitions.data.to(transitions.dtype), None
        restored.log_transitions = transitions
    return restored


def lexicon_tensor(lexicon: Lexicon) -> Tensor:
    """Return the words and pronunciations of `lexicon` as JSON text that is encoded in a tensor."""
    return json_tensor([[word, *variant] for word, variant in lexicon.entries()])


def restored_lexicon(lexicon: Lexicon, saved: Tensor, phones: Phones) -> Lexicon:
    """Restore the `saved` lexicon, and append the words that only `lexicon` has.

    A pronunciation is appended only if all its phones are in `phones`.
    """
    if torch.equal(saved.cpu().float(), lexicon.derived(lexicon_tensor)):
        return lexicon
    restored = Lexicon((word, Pronunciation(tuple(spelled), *rest)) for word, spelled, *rest in tensor_json(saved))
    known = set(phones.names)
    entries = [(word, variant) for word, variant in lexicon.entries() if word not in restored]
    added = Lexicon((word, variant) for word, variant in entries if known.issuperset(variant.phones))
    changed = [word for word in lexicon if lexicon[word] != restored.get(word, added.get(word))]
    if changed or added:
        warnings.warn(
            "The state dict has another lexicon, which replaces yours. Number of words that only your lexicon has and "
            f"that are kept: {len(added)}. Words that are changed or dropped: {some_of(changed) or 'none'}. To keep "
            'your own lexicon, first delete the key that ends in "saved_lexicon" from the state dict.',
            stacklevel=2,
        )
    return restored | added
