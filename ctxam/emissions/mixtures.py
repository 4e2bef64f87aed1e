"""Mixtures of diagonal Gaussians or Laplacians, as torch modules."""

from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from ctxam.emissions.scorer import Scorer, StateSegments, running_sums
from ctxam.kernels import densities as reference
from ctxam.kernels.backend import Backend, MixtureStatistics, Occupancies, Scores
from ctxam.kernels.mixtures import Mixtures
from ctxam.kernels.ragged import logsumexp_by, offsets_of, rows_of, sum_by
from ctxam.kernels.select import select_backend
from ctxam.runtime.errors import require
from ctxam.runtime.resources import require_float64

# The backward pass skips (frame, emission) pairs whose gradient is below this share of the largest gradient. Most pairs
# in a lattice are below it.
NEGLIGIBLE = 1e-4


# The cache of exported mixtures is kept outside the scorers, so that copies and pickles do not include it.
_EXPORTED: WeakKeyDictionary[nn.Module, tuple[list[Tensor], Mixtures]] = WeakKeyDictionary()


class _Score(torch.autograd.Function):
    """The autograd function that scores every mixture at every frame with the backend's kernels.

    The backward pass recomputes the scores in chunks, so no tensor of frames by components is kept.
    """

    @staticmethod
    def forward(ctx: Any, backend: Backend, mixtures: Mixtures, features: Tensor, *parameters: Tensor) -> Tensor:
        ctx.mixtures = mixtures
        ctx.save_for_backward(features, *parameters)
        return backend.score(mixtures, features)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        features, *parameters = (tensor.detach() for tensor in ctx.saved_tensors)
        means, spreads, log_weights = (parameter.requires_grad_() for parameter in parameters)
        mixtures = replace(ctx.mixtures, means=means, spreads=spreads, log_weights=log_weights)
        gradient = torch.zeros_like(features)
        totals = [torch.zeros_like(parameter) for parameter in parameters]
        # Padding has no gradient, and is left out because it may hold anything, NaN included.
        for rows in upstream.any(1).nonzero()[:, 0].split(reference.frames_per_chunk(mixtures)):
            with torch.enable_grad(), torch.autocast(features.device.type, enabled=False):
                frames = features[rows].requires_grad_()
                scores = reference.log_likelihoods(mixtures, frames)
                gradient[rows], *parts = torch.autograd.grad(scores, [frames, *parameters], upstream[rows])
            totals = [total + part for total, part in zip(totals, parts, strict=True)]
        return None, None, gradient, *totals


class _ScoreEntries(torch.autograd.Function):
    """The autograd function that scores Gaussian mixtures on a list of (frame, emission) pairs.

    The backward pass accumulates EM statistics in which each pair's occupancy is its upstream gradient, which may be
    negative. The gradients of the parameters are computed from those statistics.
    """

    @staticmethod
    def forward(
        ctx: Any, backend: Backend, mixtures: Mixtures, features: Tensor, frames: Tensor, emissions: Tensor, *_: Tensor
    ) -> Tensor:
        ctx.inputs = backend, mixtures, features, frames, emissions
        return backend.score_entries(mixtures, features, frames, emissions)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        backend, mixtures, features, frames, emissions = ctx.inputs
        kept = (upstream.abs() > NEGLIGIBLE * upstream.abs().max()).nonzero()[:, 0]
        sums = MixtureStatistics.zeros(mixtures)
        backend.accumulate(mixtures, features, Occupancies(frames[kept], emissions[kept], upstream[kept]), sums)
        counts, first_order, second_order = (tensor.to(upstream) for tensor in sums.tensors())
        occupancy = sum_by(counts, mixtures.densities, len(first_order))[:, None]
        variances = mixtures.spreads
        return *[None] * 5, first_order / variances, (second_order / variances - occupancy) / (2 * variances), counts


def _same(first: Tensor, second: Tensor) -> bool:
    return (first.dtype, first.device) == (second.dtype, second.device) and torch.equal(first, second)


class MixtureScorer(Scorer):
    """A scorer in which each of E emissions is a mixture of Gaussian or Laplacian densities.

    The mixtures have K components in all. A component is a mixture weight together with the index of one of G
    densities, so mixtures may share densities. The parameters are unconstrained, so any values are a valid model.

    Args:
        means: The mean of each density, shape [G, D].
        log_spreads: The log variances of Gaussians, shape [G, D], or [1, D] if all densities share them. For
            Laplacians, the log mean absolute deviations that all densities share, shape [1, D].
        logits: The logit of each component, shape [K]. A mixture's weights are the softmax of its logits.
        offsets: Mixture e has the components from `offsets[e]` up to `offsets[e + 1]`, shape [E + 1].
        densities: The index of each component's density, shape [K].
    """

    laplacian: ClassVar[bool]
    offsets: Tensor
    densities: Tensor

    def __init__(self, means: Tensor, log_spreads: Tensor, logits: Tensor, offsets: Tensor, densities: Tensor) -> None:
        super().__init__()
        rows = (1,) if self.laplacian else (1, len(means))
        require(
            means.dim() == 2 and log_spreads.shape in [(count, means.shape[1]) for count in rows],
            "means must be [G, D], and log_spreads [1, D] or, for Gaussians, [G, D], "
            f"not {list(means.shape)} and {list(log_spreads.shape)}.",
        )
        require(
            means.isfinite().all() and log_spreads.isfinite().all() and logits.isfinite().all(),
            "A value in the mixtures' means, log_spreads or logits is not finite.",
        )
        require(offsets.dtype == densities.dtype == torch.int64, "offsets and densities must be int64.")
        require(
            logits.shape == densities.shape == (int(offsets[-1]),),
            "logits and densities must each have one value for every component, of which there are offsets[-1].",
        )
        require(
            offsets[0] == 0 and (offsets.diff() > 0).all(),
            "Each mixture needs a component, so offsets must start at 0 and increase strictly.",
        )
        require(
            torch.equal(densities.unique(), torch.arange(len(means), device=densities.device)),
            f"densities must contain every index from 0 to {len(means) - 1}, one for each row of means, and no other.",
        )
        self.means = nn.Parameter(means.detach().contiguous())
        self.log_spreads = nn.Parameter(log_spreads.detach().contiguous())
        self.logits = nn.Parameter(logits.detach())
        self.register_buffer("offsets", offsets)
        self.register_buffer("densities", densities)

    @classmethod
    def single(cls, means: Tensor, spreads: Tensor) -> Self:
        """Build a scorer with a single density for each emission.

        Args:
            means: The means, shape [E, D].
            spreads: The variances of Gaussians, shape [E, D], or [1, D] if all densities share them. For Laplacians,
                the mean absolute deviations that all densities share, shape [1, D].

        Returns:
            A scorer with float32 parameters.
        """
        indices = torch.arange(len(means) + 1, device=means.device)
        return cls(
            means.float(), spreads.log().float(), means.new_zeros(len(means)).float(), indices, indices[:-1].clone()
        )

    @property
    def num_emissions(self) -> int:
        """The number of emissions, E.

        Each emission is one mixture, and gets one score for each frame.
        """
        return len(self.offsets) - 1

    @property
    def lazy(self) -> bool:
        """Whether `export` leaves the scoring to the kernels, which is always true for mixtures.

        The kernels then evaluate only the mixtures that an alignment or a search needs.
        """
        return True

    def sizes(self) -> dict[str, int]:
        """Report the size of the scorer, for a run's summary.

        Returns:
            The numbers of `emissions`, `parameters`, `mixtures` and `gaussians`. The entry `gaussians` counts the
            distinct densities, whether they are Gaussians or Laplacians.
        """
        return super().sizes() | {"mixtures": self.num_emissions, "gaussians": len(self.means)}

    @torch.no_grad()
    def step_sizes(self, occupancy: Tensor, prior_frames: float) -> dict[str, Tensor]:
        """Give the standard error of each parameter, as the scale of its gradient step.

        When each parameter is measured in units of its standard error, plain gradient descent follows the natural
        gradient, as extended Baum-Welch does.

        Args:
            occupancy: The number of frames of each emission, shape [E].
            prior_frames: A number of frames that is added to each parameter's occupancy.

        Returns:
            The scales for `means`, `log_spreads` and `logits`, in shapes that broadcast to those parameters.
        """
        mixtures = self.mixtures()
        counts = occupancy.to(mixtures.means)[mixtures.owners] * mixtures.log_weights.exp()
        frames = sum_by(counts, self.densities, len(self.means))[:, None] + prior_frames
        return {
            "means": (mixtures.spreads if self.laplacian else mixtures.spreads.sqrt()) / frames.sqrt(),
            "log_spreads": (2 / (frames.sum(0, keepdim=True) if self.pooled else frames)).sqrt(),
            "logits": (counts + prior_frames).rsqrt(),
        }

    @property
    def pooled(self) -> bool:
        """Whether all densities share one vector of variances, or of mean absolute deviations for Laplacians.

        Laplacians always do. Gaussians do if `log_spreads` has one row and there are several densities.
        """
        return self.laplacian or len(self.log_spreads) < len(self.means)

    def mixtures(self) -> Mixtures:
        """Convert the parameters to the form that the kernels take.

        Returns:
            The means, the variances or deviations, and the normalised log weights. They are differentiable, and in at
            least float32.
        """
        means, log_spreads, logits = (
            parameter.to(torch.promote_types(parameter.dtype, torch.float32))
            for parameter in (self.means, self.log_spreads, self.logits)
        )
        owners = rows_of(self.offsets, len(logits))
        log_weights = logits - logsumexp_by(logits, owners, self.num_emissions)[owners]
        return Mixtures(
            means, log_spreads.exp().expand_as(means), self.offsets, self.densities, log_weights, self.laplacian
        )

    @torch.no_grad()
    def export(self, features: Tensor, offsets: Tensor) -> Scores:
        """Prepare concatenated utterances for the alignment and decoding kernels, without scoring them.

        Args:
            features: The frames of B utterances, concatenated, shape [N, D].
            offsets: The first frame of each utterance, followed by N, shape [B + 1]. Mixtures do not need it.

        Returns:
            The features and the mixtures, from which the kernels compute the scores that they need.
        """
        mixtures = self._unchanged_mixtures()
        return Scores(features.to(mixtures.means.dtype), mixtures)

    def _unchanged_mixtures(self) -> Mixtures:
        """Return the mixtures in the kernels' format, from a cache that is refreshed when a parameter changes.

        The cache exists because packing the mixtures for the kernels takes longer than aligning a sentence.
        """
        tensors = [*self.parameters(), *self.buffers()]
        copies, mixtures = _EXPORTED.get(self, ([], None))
        if mixtures is None or not all(map(_same, tensors, copies)):
            mixtures = self.mixtures()
            mixtures = replace(mixtures, means=mixtures.means.clone())
            _EXPORTED[self] = [tensor.clone() for tensor in tensors], mixtures
        return mixtures

    def _frames(self, features: Tensor, dtype: torch.dtype) -> Tensor:
        dimension = self.means.shape[1]
        device = self.means.device
        require(
            features.shape[-1:] == (dimension,), f"features must be [..., {dimension}], not {list(features.shape)}."
        )
        require(features.is_floating_point(), f"features must be floating point, not {features.dtype}.")
        require(features.device == device, f"features is on {features.device}, but the mixtures are on {device}.")
        return features.reshape(-1, dimension).to(dtype)

    def forward(self, features: Tensor, *, backend: str = "auto") -> Tensor:
        """Compute the log-likelihood of every frame under every mixture.

        Args:
            features: The frames, shape [..., D], on the device of the mixtures.
            backend: The kernels to use: `auto`, `numba`, `triton` or `torch`.

        Returns:
            The log-likelihoods, shape [..., E]. They have the precision of the parameters, but at least float32, even
            under autocast. They are differentiable with respect to the features and the parameters.

        Raises:
            CtxamError: If `features` has the wrong dimension or device, or is not floating point.
        """
        with torch.autocast(self.means.device.type, enabled=False):
            mixtures = self.mixtures()
            frames = self._frames(features, mixtures.means.dtype)
            kernels = select_backend(backend, frames.device, frames.dtype)
            scores = _Score.apply(kernels, mixtures, frames, mixtures.means, mixtures.spreads, mixtures.log_weights)
        return scores.reshape(*features.shape[:-1], self.num_emissions)

    @torch.no_grad()
    def accumulate(self, features: Tensor, posteriors: Tensor, *, backend: str = "auto") -> MixtureStatistics:
        """Accumulate the statistics for an EM or MAP update.

        Args:
            features: The frames, shape [..., D].
            posteriors: The posterior probability of each emission at each frame, shape [..., E].
            backend: The kernels to use: `auto`, `numba`, `triton` or `torch`.

        Returns:
            The components' occupancies, and the densities' first-order and second-order statistics, centred on the
            current means. Add the statistics of several batches with `+`.

        Raises:
            CtxamError: If the shapes or devices do not agree, or the device does not support float64.
        """
        require_float64(self.means.device, "Accumulating statistics")
        shape = [*features.shape[:-1], self.num_emissions]
        require(list(posteriors.shape) == shape, f"posteriors must be {shape}, not {list(posteriors.shape)}.")
        require(posteriors.device == features.device, f"posteriors is on {posteriors.device}, not {features.device}.")
        with torch.autocast(self.means.device.type, enabled=False):
            mixtures = self.mixtures()
            frames = self._frames(features, mixtures.means.dtype)
            weights = posteriors.reshape(-1, shape[-1])
            rows, emissions = weights.nonzero(as_tuple=True)
            occupancies = Occupancies(rows, emissions, weights[rows, emissions].to(frames.dtype))
            statistics = MixtureStatistics.zeros(mixtures)
            select_backend(backend, frames.device, frames.dtype).accumulate(mixtures, frames, occupancies, statistics)
        return statistics


class GaussianMixtures(MixtureScorer):
    """A scorer in which each emission is a mixture of Gaussians with diagonal covariance.

    Build one with `from_sizes`, `from_parameters` or `single`. Train it by gradient descent, or by EM with `accumulate`
    and `MaximumLikelihood`. There are E mixtures with K components in all, and each component is a mixture weight
    together with the index of one of G Gaussians, so mixtures may share Gaussians. The parameters are unconstrained, so
    any values are a valid model.

    Args:
        means: The mean of each Gaussian, shape [G, D].
        log_spreads: The log variances, shape [G, D], or [1, D] if all Gaussians share them.
        logits: The logit of each component, shape [K]. A mixture's weights are the softmax of its logits.
        offsets: Mixture e has the components from `offsets[e]` up to `offsets[e + 1]`, shape [E + 1].
        densities: The index of each component's Gaussian, shape [K].
    """

    laplacian = False

    def score_segments(self, features: Tensor, offsets: Tensor, segments: StateSegments, backend: Backend) -> Tensor:
        """Sum the log-likelihoods over each segment of frames.

        Each pair of a frame and an emission is scored once, however many segments contain it.

        Args:
            features: The frames of B utterances, concatenated, shape [N, D].
            offsets: The first frame of each utterance, followed by N, shape [B + 1]. Mixtures do not need it.
            segments: The emission, the first frame and the end of each of U segments.
            backend: The kernels to use.

        Returns:
            The sums in float64, shape [U]. They are differentiable with respect to the parameters, but not the
            features.
        """
        mixtures = self.mixtures()
        span = len(features) + 1
        lows, order = (segments.emissions * span + segments.starts).sort(stable=True)
        highs = lows + (segments.ends - segments.starts)[order]
        fresh = lows.maximum(torch.cat([lows[:1], highs.cummax(0).values[:-1]]))
        edges = offsets_of((highs - fresh).clamp(min=0))
        keys = torch.arange(int(edges[-1]), device=edges.device) + (fresh - edges[:-1])[rows_of(edges)]
        entries = features.detach().to(mixtures.means), keys % span, keys // span
        parameters = mixtures.means, mixtures.spreads, mixtures.log_weights
        sums = running_sums(_ScoreEntries.apply(backend, mixtures, *entries, *parameters))
        firsts = torch.empty_like(order).index_copy_(0, order, edges[:-1] - (fresh - lows))
        return sums[firsts + segments.ends - segments.starts] - sums[firsts]

    @classmethod
    def from_sizes(cls, emissions: int, components: int, dimension: int) -> Self:
        """Return untrained mixtures, for features of about zero mean and unit variance.

        The weights are equal and the variances are 1. The means are random values near zero from torch's global
        generator. They differ so that EM or gradient descent can separate the components.

        Args:
            emissions: The number of mixtures, which is the number of scores for each frame.
            components: The number of Gaussians in each mixture.
            dimension: The number of values in a frame.
        """
        for name, size in {"emissions": emissions, "components": components, "dimension": dimension}.items():
            require(isinstance(size, Integral) and size > 0, f"{name} must be a positive whole number, not {size!r}.")
        means = torch.randn(emissions, components, dimension) * dimension**-0.5
        return cls.from_parameters(torch.ones_like(means[..., 0]), means, torch.ones_like(means))

    @classmethod
    def from_parameters(cls, weights: Tensor, means: Tensor, variances: Tensor) -> Self:
        """Build mixtures from their weights, means and variances.

        Args:
            weights: The weights of up to M components in each mixture, shape [E, M]. They need not sum to one. A
                component with weight zero is left out.
            means: The means, shape [E, M, D].
            variances: The variances, shape [E, M, D].

        Raises:
            CtxamError: If the shapes or devices do not agree, a weight is negative, all of a mixture's weights are
                zero, or a variance that is used is not positive.
        """
        require(means.dim() == 3, f"means must be [E, M, D], not {list(means.shape)}.")
        require(variances.shape == means.shape, f"variances must be {list(means.shape)}, not {list(variances.shape)}.")
        require(
            weights.shape == means.shape[:2], f"weights must be {list(means.shape[:2])}, not {list(weights.shape)}."
        )
        require(
            weights.device == means.device == variances.device,
            "weights, means and variances must be on one device, "
            f"not on {weights.device}, {means.device} and {variances.device}.",
        )
        used = weights > 0
        require((weights >= 0).all() and used.any(1).all(), "weights must not be negative, nor all zero in a mixture.")
        require((variances[used] > 0).all(), "variances must be positive.")
        densities = torch.arange(int(used.sum()), device=means.device)
        return cls(
            means[used],
            variances[used].log().to(means),
            weights[used].log().to(means),
            offsets_of(used.sum(1)),
            densities,
        )


class LaplacianMixtures(MixtureScorer):
    """Mixtures of Laplacian densities, which all share one vector of mean absolute deviations."""

    laplacian = True
