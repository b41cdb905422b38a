"""The prediction of a correlated residual in the holes of a signal with several dimensions."""

import numpy as np
import pytest
import scipy.ndimage
import torch

from torchlr.series.kriging import krige


@pytest.mark.parametrize("shape", [(24, 17), (9, 8, 11)])
def test_a_smooth_field_is_predicted_and_white_noise_is_not(shape, is_complex, device):
    random = np.random.default_rng(0)
    white = random.normal(size=(*shape, 2)) @ np.array([1, 1j if is_complex else 0])
    smooth = 1e-30 * scipy.ndimage.gaussian_filter(white, 2) * np.cos(np.indices(shape)[0])
    fields, seen = np.stack([smooth, white, 0 * white]), random.random((3, *shape)) < 0.5
    prediction = krige(torch.tensor(fields * seen, device=device), torch.tensor(seen, device=device)).numpy(force=True)
    assert np.linalg.norm((prediction - fields)[0][~seen[0]]) < 0.35 * np.linalg.norm(smooth[~seen[0]])
    assert not prediction[1:].any() and not prediction[seen].any()
