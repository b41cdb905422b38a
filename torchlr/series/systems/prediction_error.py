"""The prediction-error method for one record, on the host, since every step is a short recursion in time.

The predictor is x[t + 1] = F x[t] + G u[t] + K y[t], and its prediction is C x[t] + D u[t]. The plant has A = F + K C
and B = G + K D. With K = 0 the prediction is a simulation, and the method is that of output error. G, D and x[0] enter
linearly and are eliminated (variable projection). Levenberg-Marquardt moves the rest by F + L C, C + M C and K + dK,
which reach every nearby system with few more parameters than it has.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, signal

_RIDGE = 1e-13  # of a column's norm: keeps a direction that the data do not fix at zero
_FIRST_DAMPING, _MOST_DAMPING = 1e-5, 1e3  # of a column's squared norm; past the second no step is left to take
_TINY = 1e-100  # under an impulse, keeps its response from decaying into slow subnormal numbers


@dataclass(frozen=True, kw_only=True)
class Record:
    """Inputs (inputs, N) and outputs (outputs, N) of about unit size, with NaN in the outputs' gaps; and how to fit.

    Attributes:
        floor: the variance below which an error is rounding.
        innovations: whether K is fitted.
        direct: whether D is fitted, for the pairs of output and input that have no dead time.
        largest: the bound on the moduli of F's eigenvalues.
        report: is told the relative error after each step.
    """

    u: np.ndarray
    y: np.ndarray
    at_rest: bool
    floor: float
    innovations: bool = False
    direct: bool = True
    largest: float = 1.0
    report: Callable[[float], None] = lambda residual: None

    def first_sample(self, delays: np.ndarray) -> int:
        """Where the fit starts: before it, the response is to inputs that were not recorded."""
        return 0 if self.at_rest else int(delays[: len(self.u)].max())

    def aligned(self, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u and y without the dead times, which are those of the inputs and then those of the outputs."""
        if not delays.any():
            return self.u, self.y
        inputs, length = self.u.shape
        u = np.stack([np.pad(row, (lag, 0))[:length] for row, lag in zip(self.u, delays[:inputs], strict=True)])
        y = np.stack([np.r_[row[lag:], [np.nan] * lag] for row, lag in zip(self.y, delays[inputs:], strict=True)])
        first = self.first_sample(delays)
        return u[:, first:], y[:, first:]


@dataclass(frozen=True)
class Predictor:
    """The parameters that do not enter linearly."""

    F: np.ndarray
    C: np.ndarray
    K: np.ndarray
    delays: np.ndarray

    @property
    def order(self) -> int:
        return len(self.F)

    @property
    def A(self) -> np.ndarray:
        return self.F + self.K @ self.C


@dataclass(frozen=True, kw_only=True)
class Fit:
    """The best predictions of the aligned record with one `Predictor`.

    Attributes:
        y, errors: (outputs, N); in a gap, the prediction and zero.
        design: (parameters, outputs, N) the derivatives of the predictions by the linear parameters.
        deviance: minus twice the log likelihood, with a noise level for each output.
    """

    predictor: Predictor
    G: np.ndarray
    D: np.ndarray
    first_state: np.ndarray
    u: np.ndarray
    y: np.ndarray
    seen: np.ndarray
    errors: np.ndarray
    variances: np.ndarray
    design: np.ndarray
    deviance: float
    converged: bool = False

    def states(self) -> np.ndarray:
        """(order, N)."""
        drive = self.G @ self.u + self.predictor.K @ self.y
        return recursion(self.predictor.F, np.c_[self.first_state, drive[:, :-1]])


def recursion(F: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """x[t] = F x[t - 1] + drive[t], for a `drive` (n, ..., N): a first-order filter for each row of F's Schur form."""
    if not len(F):
        return drive
    T, U = linalg.schur(F, "complex", check_finite=False)
    flat = U.conj().T @ drive.reshape(len(F), -1)
    x = flat.reshape(drive.shape)
    for k in reversed(range(len(F))):
        x[k, ..., 1:] += (T[k, k + 1 :] @ flat[k + 1 :]).reshape(drive.shape[1:])[..., :-1]
        x[k] = signal.lfilter([1], [1, -T[k, k]], x[k])
    return (U @ flat).real.reshape(drive.shape)


def _responses(predictor: Predictor, sources: np.ndarray, impulse: bool = False) -> np.ndarray:
    """The outputs when each source (k, N), and last an impulse at time -1, drives each state: (k n, outputs, N)."""
    late = np.zeros((len(sources) + impulse, sources.shape[1])) + _TINY
    late[: len(sources), 1:], late[len(sources) :, 0] = sources[:, :-1], 1
    responses = recursion(predictor.F.T, predictor.C.T[:, None, :, None] * late[:, None])
    return responses.swapaxes(0, 1).reshape(-1, *responses.shape[2:])


def _direct_responses(sources: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The outputs when a source goes straight to an output, for each of the `pairs` (outputs, k) that is true."""
    outputs, chosen = pairs.nonzero()
    return np.eye(len(pairs))[outputs, :, None] * sources[chosen, None]


def _across_gaps(predictor: Predictor, parts: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Parts (k, outputs, N) of a prediction, with what follows from feeding them to K in place of a missing y."""
    F, C, K = predictor.F, predictor.C, predictor.K
    if seen.all() or not K.any():
        return parts
    fed, state, now = np.zeros_like(parts), np.zeros((len(parts), len(F))), 0
    times = np.flatnonzero(~seen.all(0))
    jumps = {wait: np.linalg.matrix_power(F.T, wait) for wait in set(np.diff(times, prepend=-1) - 1)}
    for t in times.tolist():
        state = state @ jumps[t - now]
        fed[..., t] = (parts[..., t] + state @ C.T) * ~seen[:, t]
        state, now = state @ F.T + fed[..., t] @ K.T, t + 1
    drive = np.einsum("no,kot->nkt", K, np.pad(fed[..., :-1], ((0, 0), (0, 0), (1, 0))))
    return parts + np.einsum("on,nkt->kot", C, recursion(F, drive))


def _triangle(columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The R factor of weighted columns (k, outputs, N), each scaled to unit norm, and their norms."""
    rows = (columns * weights).reshape(len(columns), -1)
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    norms[norms < _TINY**0.5] = np.inf
    stacked = np.c_[rows / norms[:, None], _RIDGE * np.eye(len(rows))].T
    return np.triu(linalg.lapack.dgeqrf(stacked, overwrite_a=True)[0][: len(rows)]), norms


def _normalised(predictor: Predictor, record: Record) -> Predictor:
    """The same within the bound on its poles, and in the coordinates whose free responses are orthonormal."""
    if not predictor.order:
        return predictor
    F, C = within(predictor.F, record.largest), predictor.C
    gram, power = C.T @ C, F
    for _ in range(record.y.shape[1].bit_length() - 1):
        gram, power = gram + power.T @ gram @ power, power @ power
    root = np.linalg.cholesky(gram + (1e-13 * np.trace(gram) + _TINY) * np.eye(len(F))).T
    inverse = np.linalg.inv(root)
    return Predictor(root @ F @ inverse, C @ inverse, root @ predictor.K, predictor.delays)


def spectral_radius(A: np.ndarray) -> float:
    """The largest modulus of an eigenvalue; zero for a system without states."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0))


def within(F: np.ndarray, largest: float, reflect: bool = False) -> np.ndarray:
    """F with each eigenvalue of a modulus above `largest` moved onto that circle, or reflected in it."""
    if spectral_radius(F) <= largest:
        return F
    T, U = linalg.schur(F)
    firsts = np.flatnonzero(np.r_[True, np.diag(T, -1) == 0])
    for first, end in zip(firsts, [*firsts[1:], len(T)], strict=True):
        block = T[first:end, first:end]
        modulus = abs(np.linalg.det(block)) ** (1 / len(block))
        block *= (largest / max(modulus, largest)) ** (1 + reflect)
    return U @ T @ U.T


def evaluate(record: Record, predictor: Predictor, variances: np.ndarray | None = None) -> Fit | None:
    """Fit the linear parameters, with the outputs weighted by these `variances`. None if the predictor is unstable."""
    u, y = record.aligned(predictor.delays)
    seen, y, inputs, n = ~np.isnan(y), np.where(np.isnan(y), 0, y), len(u), predictor.order
    try:
        predictor = _normalised(predictor, record)
    except np.linalg.LinAlgError:
        return None
    if record.innovations and not seen.all():
        corrected = predictor.F + (predictor.K * (1 - seen.mean(1))) @ predictor.C  # K acts on the seen samples only
        if spectral_radius(corrected) > 1:
            return None
    pairs = (predictor.delays[inputs:, None] + predictor.delays[:inputs] == 0) & record.direct
    from_y = np.zeros_like(y)
    if record.innovations:
        from_y[:, 1:] = predictor.C @ recursion(predictor.F, predictor.K @ y[:, :-1])
    parts = np.concatenate([_responses(predictor, u, not record.at_rest), _direct_responses(u, pairs), [from_y]])
    parts = _across_gaps(predictor, parts, seen)
    design, target = parts[:-1], y - parts[-1]
    weights = seen if variances is None else seen / np.sqrt(variances)[:, None]
    upper, norms = _triangle(np.concatenate([design, [target]]), weights)
    if not np.isfinite(upper).all() or not seen.any(1).all():
        return None
    size = np.linalg.norm(target * weights)
    linear = np.linalg.solve(upper[:-1, :-1], upper[:-1, -1]) * size / norms[:-1]
    predicted = parts[-1] + np.tensordot(linear, design, 1)
    errors = (y - predicted) * seen
    variances = np.square(errors).sum(1) / seen.sum(1) + record.floor
    G, first_state, direct = np.split(linear, [inputs * n, len(linear) - pairs.sum()])
    D = np.zeros(pairs.shape)
    D[pairs] = direct
    return Fit(
        predictor=predictor,
        G=G.reshape(inputs, n).T,
        D=D,
        first_state=np.zeros(n) if record.at_rest else first_state,
        u=u,
        y=predicted + errors,
        seen=seen,
        errors=errors,
        variances=variances,
        design=design,
        deviance=float(np.isfinite(record.y).sum(1) @ np.log(variances)),
    )


def _linearised(record: Record, fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The whitened Jacobian by L, dK and M and the errors, reduced to a triangle and a vector; its columns' norms."""
    predictor, outputs = fit.predictor, len(fit.y)
    from_states = fit.y - fit.errors - fit.D @ fit.u
    sources = np.r_[from_states, fit.y - from_states] if record.innovations else from_states
    mixed = _direct_responses(from_states, np.full((outputs, outputs), outputs > 1))
    moves = _across_gaps(predictor, np.concatenate([_responses(predictor, sources), mixed]), fit.seen)
    weights = fit.seen / np.sqrt(fit.variances)[:, None]
    upper, norms = _triangle(np.concatenate([fit.design, moves, [fit.errors]]), weights)
    rest = slice(len(fit.design), -1)
    return np.nan_to_num(upper[rest, rest]), upper[rest, -1] * np.linalg.norm(fit.errors * weights), norms[rest]


def _split(record: Record, predictor: Predictor, move: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """L, dK and M, from the vector of their entries."""
    n, outputs = predictor.K.shape
    L, dK, M = np.split(move, [n * outputs, n * outputs * (1 + record.innovations)])
    return (
        L.reshape(outputs, n).T,
        dK.reshape(outputs, n).T if record.innovations else np.zeros((n, outputs)),
        M.reshape(outputs, outputs) if outputs > 1 else np.zeros((1, 1)),
    )


def refine(record: Record, fit: Fit, steps: int, tolerance: float) -> Fit:
    """Levenberg-Marquardt steps, until one lowers the deviance by less than `tolerance`."""
    damping = _FIRST_DAMPING
    for _ in range(steps if fit.predictor.order else 0):
        jacobian, errors, norms = _linearised(record, fit)
        left, values, right = np.linalg.svd(jacobian)
        old, along = fit.predictor, np.nan_to_num(errors) @ left
        while True:
            share = values**2 / (values**2 + damping * fit.variances.max() + _RIDGE**2)
            if (along**2 * share * (2 - share)).sum() < tolerance / 10 or damping * fit.variances.max() > _MOST_DAMPING:
                return replace(fit, converged=True)
            L, dK, M = _split(record, old, (along * share / (values + _TINY)) @ right / norms)
            moved = Predictor(old.F + (L - dK) @ old.C, old.C + M @ old.C, old.K + dK, old.delays)
            trial = evaluate(record, moved, fit.variances)
            if trial is not None and trial.deviance < fit.deviance:
                break
            damping *= 10
        gain, fit, damping = fit.deviance - trial.deviance, trial, damping / 5
        record.report(float(np.sqrt(fit.variances.mean())))
        if gain < tolerance:
            return replace(fit, converged=True)
    return replace(fit, converged=not fit.predictor.order)


def poles_with_errors(record: Record, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of A, largest first, and their root mean square errors, to first order."""
    predictor = fit.predictor
    poles, vectors = np.linalg.eig(predictor.A)
    if not predictor.order:
        return poles, poles.real
    jacobian, _, norms = _linearised(record, fit)
    spare = max(fit.seen.sum() - len(fit.design) - predictor.K.size, 1) / fit.seen.sum()
    scatter = np.linalg.pinv(jacobian, rcond=1e-9) / norms[:, None] / np.sqrt(spare)  # a root of the covariance
    inverse, variances = np.linalg.pinv(vectors, rcond=0), np.zeros(len(poles))
    for move in scatter.T:
        L, _, M = _split(record, predictor, move)
        variances += np.abs(np.diag(inverse @ (L + predictor.K @ M) @ predictor.C @ vectors)) ** 2
    ranking = np.argsort(-np.abs(poles), kind="stable")
    return poles[ranking], np.sqrt(variances)[ranking]
