"""Word lattices whose scores carry gradients."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.kernels.ragged import sum_by, take_rows
from ctxam.search import lattice as searched
from ctxam.search.paths import link_posteriors, nbest_paths
from ctxam.search.results import check_nbest
from ctxam.search.totals import lattice_total


class LinkFrames(NamedTuple):
    """The emission of each link of a lattice at each of the link's frames, as three parallel tensors."""

    links: Tensor
    frames: Tensor
    emissions: Tensor

    @classmethod
    def of(cls, segments: searched.LinkSegments) -> "LinkFrames":
        """Expand `segments`, the runs of frames with one emission on each link, into one triple per frame.

        Each triple holds the link's index, the frame and the emission.
        """
        links, emissions, starts, ends = (torch.from_numpy(column.astype(np.int64)) for column in segments[:4])
        frames, owners = take_rows(torch.stack([starts, ends], 1).flatten(), 2 * torch.arange(len(links), device="cpu"))
        return cls(links[owners], frames, emissions[owners])


@dataclass(frozen=True, eq=False)
class Lattice:
    """A word lattice holds the likely sentences of one utterance, as an acyclic graph of A links.

    A decoder's `lattices` and `reference_lattices` methods create lattices. Paths lead from node 0 to the last node,
    and the links (arcs) are sorted by their targets. All tensors are on the CPU, and gradients flow from `acoustic` to
    the network's scores on any device. Only the scores of whole paths have a meaning, since a search may move weight
    from one link to the next. A lattice may have no links.

    Attributes:
        sources: The node that each link leaves, shape [A].
        targets: The node that each link enters, shape [A].
        words: The index in `vocabulary` of the word that each link ends, or −1 if no word ends there, shape [A].
        acoustic: Each link's log score from the network and the HMM transitions, shape [A], float64.
        language: Each link's log score from the language model, pronunciations and pauses, shape [A], float64.
        frames: The frame at which each node lies, with one entry per node.
        vocabulary: The words that `words` refers to.
        lm_weight: The decoder's language model weight, by which `scores` divides the acoustic scores.
        word_penalty: The decoder's word penalty, which `scores` subtracts from each link that has a word.

    Examples:
        >>> graphs = ctxam.TranscriptGraphs("lexicon.txt", states=1)
        >>> said = [graphs.emissions.index((phone, 0)) for phone in ["M", "UW", "UW", "N"]]
        >>> scores = (9 * torch.eye(graphs.num_emissions)[said][None]).requires_grad_()
        >>> (lattice,) = ctxam.Decoder(graphs, "lm.arpa").lattices(scores)
        >>> lattice.nbest(1)[0]
        [['moon']]
        >>> torch.autograd.grad(lattice.total(), scores)[0].sum(2)  # the posteriors of each frame
        tensor([[1., 1., 1., 1.]])
    """

    sources: Tensor
    targets: Tensor
    words: Tensor
    acoustic: Tensor
    language: Tensor
    frames: Tensor
    vocabulary: Sequence[str]
    lm_weight: float
    word_penalty: float
    _link_frames: LinkFrames | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        return f"Lattice(nodes={len(self.frames)}, links={len(self.words)})"

    def scores(self) -> Tensor:
        """Combine the acoustic and language scores of each link.

        Returns:
            `acoustic / lm_weight + language`, minus `word_penalty` for a link that has a word, shape [A].
        """
        return self.acoustic / self.lm_weight + self.language - self.word_penalty * (self.words >= 0).double()

    def total(self) -> Tensor:
        """Compute the log of the summed weight of all paths through the lattice.

        Returns:
            A differentiable scalar, which is −inf if the lattice has no path.
        """
        return lattice_total(self.scores(), self.sources.numpy(), self.targets.numpy())

    def posteriors(self) -> Tensor:
        """Compute the posterior probability of each link.

        Returns:
            The share of the summed weight of all paths that passes through each link, shape [A], without a gradient.
        """
        scores = self.scores().detach()
        if len(scores) == 0:
            return scores
        return torch.from_numpy(link_posteriors(self.sources.numpy(), self.targets.numpy(), scores.numpy())[1])

    def nbest(self, count: int) -> tuple[list[list[str]], Tensor]:
        """Find the best distinct sentences in the lattice.

        Args:
            count: Maximum number of sentences to return.

        Returns:
            N sentences as lists of words, the best first, and the differentiable score of each one's best path, shape
            [N].
        """
        check_nbest(count)
        words, scores = self.words.numpy(), self.scores()
        paths = nbest_paths(self.sources.numpy(), self.targets.numpy(), words, scores.detach().numpy(), count or 1)[
            :count
        ]
        sentences = [[self.vocabulary[word] for word in words[path] if word >= 0] for path in paths]
        return sentences, path_sums(scores, paths)


def path_sums(scores: Tensor, paths: Sequence[np.ndarray]) -> Tensor:
    """Return the sum of the links' `scores` [A] along each of N `paths`, shape [N]."""
    links = torch.from_numpy(np.concatenate([np.zeros(0, np.int64), *paths]))
    owners = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
    return sum_by(scores[links], torch.from_numpy(owners), len(paths))


def differentiable(
    lattices: Sequence[searched.Lattice], scores: Tensor, vocabulary: Sequence[str], weights: searched.Weights
) -> list[Lattice]:
    """Convert the search's `lattices` into `Lattice`s that are differentiable in `scores` [B, T, E].

    The given lattices must record the emission of each link at each frame.
    """
    cells = [LinkFrames.of(lattice.segments) for lattice in lattices]
    if not cells:
        return []
    _, frames, emissions = scores.shape
    places = torch.cat([(row * frames + own.frames) * emissions + own.emissions for row, own in enumerate(cells)])
    values = scores.flatten().index_select(0, places.to(scores.device)).cpu().double()
    # The links' acoustic scores are already complete, so add terms of value zero that only carry the gradient.
    changes = (values - values.detach()).split([len(own.links) for own in cells])
    made = []
    for lattice, own, change in zip(lattices, cells, changes, strict=True):
        sources, targets, words = (torch.from_numpy(column.astype(np.int64)) for column in lattice[:3])
        acoustic, language, times = map(torch.from_numpy, lattice[3:6])
        acoustic = acoustic.double().index_add(0, own.links, change)
        numbers = weights.lm_weight, weights.word_penalty
        made.append(Lattice(sources, targets, words, acoustic, language, times, vocabulary, *numbers, _link_frames=own))
    return made
