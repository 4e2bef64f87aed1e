"""Estimation of fMLLR, which is one affine transform of the features for each speaker."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from itertools import chain, groupby, islice

import torch
from torch import Tensor

from ctxam.adaptation.rows import RowStatistics, maximise
from ctxam.kernels.backend import Backend
from ctxam.runtime.errors import require_positive
from ctxam.runtime.progress import log
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.settings import added
from ctxam.runtime.stored import Stored

SPEAKERS_AT_ONCE = 64
SpeakerPart = tuple[int, RowStatistics]


def _by_speaker(parts: Iterable[SpeakerPart]) -> Iterator[SpeakerPart]:
    for speaker, group in groupby(parts, key=lambda part: part[0]):
        first, *rest = (statistics for _, statistics in group)
        yield speaker, sum(rest, first)


@dataclass(frozen=True)
class FMLLR(Stored):
    """The settings and the estimator of fMLLR, an affine transform of the features for each speaker.

    A speaker gets a full transform, a diagonal transform or none, depending on the number of frames of speech. Frames
    of silence are not counted.

    Args:
        full_frames: A speaker with fewer frames of speech than this gets only a scale and an offset for each dimension,
            instead of a full fMLLR transform.
        diagonal_frames: A speaker with fewer frames of speech than this gets no fMLLR transform.
        prior_frames: The weight, in frames, of the prior that pulls an fMLLR transform towards the identity.
        passes: The number of times that a new speaker's transcribed speech is aligned and the fMLLR transform is
            refined, when the trained model is used.
    """

    full_frames: float = 500.0
    diagonal_frames: float = 100.0
    prior_frames: float = 50.0
    passes: int = added(3)

    def __post_init__(self) -> None:
        require_positive(**{setting.name: getattr(self, setting.name) for setting in fields(FMLLR)})

    def solve(self, statistics: RowStatistics, backend: Backend) -> Tensor:
        """Estimate the transforms of B speakers from statistics that cover all of each speaker's data.

        A feature dimension that is constant is left unchanged, with a warning.

        Args:
            statistics: The fMLLR statistics of the B speakers.
            backend: The kernels that maximise the objective row by row.

        Returns:
            The transforms, with the offsets in the last column, shape [B, D, D + 1].
        """
        count = statistics.count[:, None, None]
        identity = statistics.identity()
        if (statistics.constant_dimensions() & (count[:, 0] > 0)).any():
            log.warning("fMLLR: some feature dimensions are constant, and were left as they are.")
        free = (identity > 0) | (count >= self.full_frames)
        free[..., -1] = True
        regular = statistics.with_prior(self.prior_frames)
        quadratic = regular.quadratic * (free[..., None] & free[..., None, :]) + (~free).double().diag_embed()
        transforms = maximise(RowStatistics(regular.count, regular.linear * free, quadratic), backend)
        return torch.where(count >= self.diagonal_frames, transforms, identity)

    def estimate(self, parts: Iterable[SpeakerPart], identity: Tensor, backend: Backend, ranks: Ranks) -> Tensor:
        """Estimate every speaker's transform from a stream of statistics, over all ranks.

        Only a rank's first and last speakers can have more data on another rank. Every other speaker's transform is
        therefore estimated as the statistics arrive, and those statistics are then discarded, which bounds the memory.

        Args:
            parts: This rank's pairs of a speaker's number and statistics, in order of speaker. A speaker may have
                several pairs.
            identity: An identity transform for each of S speakers, shape [S, D, D + 1].
            backend: The kernels that maximise the objective row by row.
            ranks: The processes of the run, all of which must call this method.

        Returns:
            The transforms, shape [S, D, D + 1], on every rank. A speaker with no statistics keeps the identity.
        """
        changes = torch.zeros_like(identity)
        edges: list[SpeakerPart] = []

        def settle(speakers: Iterator[SpeakerPart]) -> None:
            while some := dict(islice(speakers, SPEAKERS_AT_ONCE)):
                changes[list(some)] = self.solve(RowStatistics.join(list(some.values())), backend).float() - identity[0]

        def inner() -> Iterator[SpeakerPart]:
            for whole in _by_speaker(parts):
                if len(edges) == 2:
                    yield edges.pop()
                edges.append(whole)

        settle(inner() if ranks.size > 1 else _by_speaker(parts))
        settle(_by_speaker(chain.from_iterable(ranks.to_first(edges))))
        ranks.all_reduce(changes)
        return identity + changes
