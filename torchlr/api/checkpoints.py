"""Saving a solve as it goes, and resuming it."""

import os
import time
import zlib
from dataclasses import replace

import torch
from torch import Tensor

from torchlr.api.compaction import Compaction
from torchlr.api.options import Checkpoint, Options
from torchlr.core.status import warn
from torchlr.linalg.factors import gaussian
from torchlr.model.problem import Problem
from torchlr.results.loading import load
from torchlr.results.result import Result

_SETTINGS = "ridge", "rank", "method or loss", "structure", "offsets", "row_features", "col_features"
_SAME = 1e-3  # relative; the order of a sum over the measurements may differ between runs


class Checkpointer:
    """A checkpoint file, tied to one problem: to its data, whatever their order, and to the settings of its answer."""

    def __init__(self, options: Options, problem: Problem, compaction: Compaction) -> None:
        self.checkpoint: Checkpoint = options.checkpoint
        self._saved_at, self._ridge_is_default = time.monotonic(), options.ridge_is_default
        with torch.no_grad():
            (n1, n2), y = compaction.shape, problem.like
            probe = compaction.restricted(1, gaussian((1, n2, 1), y, 0)).expand(len(y), -1, -1)
            sketch = problem.misfit.residual(None)(0, probe).mT @ compaction.restricted(0, gaussian((1, n1, 4), y, 1))
            self._sketch = sketch[:, 0] * problem.scale[:, None]
            ridge = torch.full_like(problem.scale, -1) if problem.ridge is None else problem.ridge
            features = [prior.features for prior in getattr(problem.model.prior, "factors", ())] or [None, None]
            names = (
                options.rank,
                (options.method, options.loss.name) if options.loss.rejects else options.method,
                problem.structure and problem.structure.name,
                options.offsets is True,
                *(None if part is None else part.checksum() or None for part in features),
            )
            checksums = ridge.new_tensor([zlib.crc32(repr(name).encode()) for name in names], dtype=torch.float64)
            self._settings = torch.cat([ridge[:, None], checksums.expand(len(y), -1)], 1)

    def resume(self) -> Result | None:
        """The saved fit, if there is one."""
        path = self.checkpoint.path
        if not os.path.exists(path):
            return None
        saved = load(path, device=self._sketch.device)
        sketch = saved._posterior.sketch
        if (
            sketch is None
            or (sketch.shape, sketch.dtype) != (self._sketch.shape, self._sketch.dtype)
            or ((sketch - self._sketch).norm(dim=-1) > _SAME * sketch.norm(dim=-1)).any()
        ):
            raise ValueError(f"{path} is not a checkpoint of this problem; name another file, or delete it")
        settings = self._settings_of(saved)
        differs = settings != self._settings
        differs[:, 0] = ~torch.isclose(settings[:, 0], self._settings[:, 0], rtol=_SAME, atol=0)
        if self._ridge_is_default:  # releases up to 0.2.0 took that for zero
            differs[:, 0] &= settings[:, 0] != 0
        if changed := [name for name, flag in zip(_SETTINGS, differs.any(0).tolist(), strict=True) if flag]:
            raise ValueError(
                f"{path} is not a checkpoint of this problem: it was written with another {' and '.join(changed)}; "
                "name another file, and pass init=torchlr.load(...) to start from this one"
            )
        return saved

    def _settings_of(self, saved: Result) -> Tensor:
        """A file without settings is taken to have ours, but for a ridge that its prior for new rows shows."""
        posterior, settings = saved._posterior, self._settings.clone()
        if posterior.settings is not None:
            return posterior.settings
        if posterior.rows is not None and posterior.scale is not None:
            ridge = posterior.rows.precision[:, 0, 0].real / posterior.scale
            learned = posterior.rows.other_covariance.flatten(1).any(1) | ((ridge == 0) & (settings[:, 0] < 0))
            settings[:, 0] = torch.where(learned, -1, ridge)
        return settings

    def due(self) -> bool:
        return time.monotonic() - self._saved_at >= self.checkpoint.every

    def save(self, result: Result) -> None:
        posterior = replace(result._posterior, sketch=self._sketch, settings=self._settings)
        try:
            replace(result, _posterior=posterior).save(self.checkpoint.path)
        except OSError as error:
            warn(f"The checkpoint {self.checkpoint.path} could not be written, and the solve goes on without: {error}")
        self._saved_at = time.monotonic()
