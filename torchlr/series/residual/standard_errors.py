"""The uncertainty of least-squares modes whose residual is correlated."""

from dataclasses import replace

import numpy as np

from torchlr.linalg.batches import select
from torchlr.series.modes import SeriesFit, mode_groups
from torchlr.series.residual.estimation import Budget, NoiseLikelihood, white_noise
from torchlr.series.residual.noise import Smoother
from torchlr.series.residual.regression import triangle
from torchlr.series.residual.screening import Screening

# Fitting the modes takes power out of the residual at the very frequencies that matter. The restricted likelihood
# allows for that, and is used for tangent bases up to this many entries, past which it costs more than the fit.
_RESTRICTED_ENTRIES = 40_000


def under_correlated_noise(fit: SeriesFit, screening: Screening) -> SeriesFit:
    """The fit, with the information that gives the sandwich covariance wherever the residual is not white."""
    estimate, correlated = fit.estimate, screening.correlated
    if estimate is None or fit.scale is None or not correlated.any():
        return fit
    size = estimate.information.shape[-1]
    information = estimate.information.reshape(len(correlated), -1, size, size).clone()
    deviation = estimate.deviation.reshape(len(correlated), -1) * fit.scale.detach()[:, None]
    for group in mode_groups(fit, fit.signals.detach()):
        chosen, used = correlated[group.index].nonzero().tolist(), 2 * group.space.rank
        for member, channel in chosen:
            problem = int(group.index[member])
            basis = select(group.space, group.index.new_tensor([member])).evaluate(1)[0]
            parts = basis, screening.errors[problem, channel], screening.weights[problem, channel]
            if (root := _information(*(part.numpy(force=True) for part in parts))) is not None:
                information[problem, channel, :used, :used] = information.new_tensor(root) * deviation[problem, channel]
    return replace(fit, estimate=replace(estimate, information=information.reshape_as(estimate.information)))


def _information(basis: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """The R with (R^H R)^-1 the covariance of weighted least squares in `basis` (N, k); None if the noise is white.

    `errors` are the residuals times the roots of the weights.
    """
    roots, scale = np.sqrt(weights), np.abs(errors).max()
    upper = triangle(basis * roots[:, None])
    functions = np.linalg.solve(upper.T, basis.T)  # orthonormal under the weights
    fixed = np.vstack([functions, 1j * functions]) if np.iscomplexobj(errors) else functions
    values = errors / np.where(weights > 0, roots, 1) / scale
    restricted = basis.size <= _RESTRICTED_ENTRIES
    likelihood = NoiseLikelihood(values, fixed if restricted else fixed[:0], weights, Budget())
    second = likelihood.optimised(likelihood.start())
    others = replace(second, partials=second.partials[:1]), likelihood.burg(second)
    noises = white_noise(values.dtype), second, *map(likelihood.optimised, others)
    noise = min(noises, key=lambda one: likelihood.deviance(one)[0] + one.parameters * np.log(likelihood.count))
    if not noise.parameters:
        return None
    smoother = Smoother(noise, weights)
    squares = triangle(smoother.whiten(np.vstack([fixed, values]))[0].T)[-1, -1] ** 2
    variance = scale**2 * squares / (smoother.count - len(fixed))
    weighted, prior = functions * weights, Smoother(noise, 0 * weights)
    middle = weighted.conj() @ prior.covariance_times(weighted[None])[0].T + noise.white * np.eye(len(functions))
    return triangle(np.linalg.solve(np.linalg.cholesky(variance * middle), upper))
