"""What is minimised, apart from how."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.factors import Factors
from torchlr.model.likelihoods import Likelihood
from torchlr.model.priors.base import Prior, PriorState
from torchlr.operators.sampling import Reader
from torchlr.operators.spectral import Grids
from torchlr.operators.whitened import Diagonal, Whitener
from torchlr.structures import Linear, Structure


@dataclass(frozen=True, kw_only=True)
class Model:
    """A likelihood of y given A(X), and a prior on the factors of a matrix X = L R^T that has the structure.

    Attributes:
        noise: the whitening map W, where the caller stated the noise.
        structure: the set that X lies in; None for all matrices.
        grids: for each side, the grid that its rows lie on. The solvers then see that factor's spatial spectrum.
        offsets: (B,) which problems have row and column offsets; None for none. A method gets all or none.
        needs_offsets: whether the caller asked for them, so that they keep their columns even if they are idle.
    """

    prior: Prior
    likelihood: Likelihood = field(default_factory=Likelihood)
    noise: Whitener | None = None
    structure: Structure | None = None
    grids: Grids = None, None
    offsets: Tensor | None = None
    needs_offsets: bool = False

    @property
    def has_offsets(self) -> bool:
        return self.offsets is not None

    @property
    def noise_is_uniform(self) -> bool:
        """Whether the noise that the caller stated is one variance for each problem."""
        return isinstance(self.noise, Diagonal) and self.noise.weights.shape[-1] == 1

    @property
    def symmetric(self) -> bool:
        """Whether the right factor is the conjugate of the left."""
        return self.structure is not None and self.structure.symmetric

    @property
    def linear(self) -> Linear | None:
        """The structure's map from parameters to matrices, where it has one."""
        return None if self.structure is None else self.structure.linear

    @property
    def learns_prior(self) -> bool:
        """Whether the prior changes from sweep to sweep. A linear structure leaves none to learn."""
        return self.prior.ridge is None and self.linear is None

    def objective(self, misfit: Misfit, factors: Factors, prior: PriorState) -> Tensor:
        """What a fit minimises, (B,), in nats: of two fits of the same data, the one with less is the better.

        It is the penalised negative log-likelihood, or the variational free energy where the prior is learned.
        An unknown noise variance is at its estimate. `misfit` is that of the data, with no working weights.
        """
        working = self.working(misfit, factors, prior)
        if self.likelihood.is_quadratic:
            deviance = working.loss(factors)
        else:
            values = self.likelihood.value(misfit.y, misfit.operator.apply(*factors))
            deviance = misfit.operator.total((values * _present(misfit)).sum(-1, dtype=torch.float64))
        parts = 1 + misfit.like.is_complex()
        return parts / 2 * prior.value(working, factors, deviance, self.likelihood.dispersion)

    def working(self, misfit: Misfit, factors: Factors, prior: PriorState | None) -> Misfit:
        """The weighted least-squares problem that a sweep from `factors` solves."""
        if not self.likelihood.is_quadratic:
            y, fit, present = misfit.y, misfit.operator.apply(*factors), _present(misfit)
            roots = self.likelihood.weights(y, fit).sqrt()
            misfit = misfit.rebound(misfit.operator, self.likelihood.response(y, fit) * present).weighted(roots)
        if prior is not None and (levels := prior.noise_weights) is not None:
            assert isinstance(misfit, SampledMisfit)
            misfit = misfit.weighted_by_rows(levels)
        return misfit


def _present(misfit: Misfit) -> Tensor | bool:
    """False in the padding of the measurements."""
    operator = misfit.operator
    return operator.weights > 0 if isinstance(operator, Reader) and operator.weights is not None else True
