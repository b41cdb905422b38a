"""What is minimised, apart from how."""

from dataclasses import dataclass, field

from torch import Tensor

from torchlr.model.loss import Loss
from torchlr.model.priors import Prior
from torchlr.operators.whitened import Diagonal, Whitener
from torchlr.structures import Linear, Structure


@dataclass(frozen=True, kw_only=True)
class Model:
    """Minimise loss(W (y - A(X))) + prior(L, R) over the matrices X = L R^T that have the structure.

    Attributes:
        loss: the sum of squares, or a loss that is minimised by reweighting it.
        noise: the whitening map W, where the caller stated the noise.
        prior: the penalty on the factors.
        structure: the set that X lies in; None for all matrices.
        offsets: (B,) which problems have row and column offsets; None for none. A method gets all or none.
        needs_offsets: whether the caller asked for them, so that they keep their columns even if they are idle.
    """

    prior: Prior
    loss: Loss = field(default_factory=Loss)
    noise: Whitener | None = None
    structure: Structure | None = None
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
