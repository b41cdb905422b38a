"""The basis of the pole fit against plain powers."""

import pytest
import torch

from torchlr.series.poles.basis import cascade, evaluate, gramian
from torchlr.series.poles.esprit import shift_poles, space_of

PAIR = (0.8 + 0.55j, 0.8 - 0.55j)
CASES = [
    ((1, 1, 1, *PAIR), True),
    ((*PAIR, *PAIR, -1), True),
    ((0, 0, 1.5, 1.5, 1.2j, -1.2j), True),
    ((1j, 1j, 0.9, 2j, 0), False),
]


def confluent(poles, length):
    """Unit columns t^k z^t, with k counting the earlier copies of z; at zero, the delays."""
    t = torch.arange(length, dtype=torch.float64)
    columns = []
    for number, pole in enumerate(poles):
        k = poles[:number].count(pole)
        columns.append((t == k) + 0j if pole == 0 else t**k * torch.tensor(pole + 0j, dtype=torch.complex128) ** t)
    powers = torch.stack(columns, 1).to(torch.complex128)
    return powers / powers.norm(dim=0)


@pytest.mark.parametrize("length", [25, 300])
@pytest.mark.parametrize(("poles", "real"), CASES)
def test_the_basis_spans_the_tangent_space_and_is_well_conditioned(poles, real, length):
    basis = space_of(torch.tensor([[poles]], dtype=torch.complex128), (length,), real).evaluate(1)[0]
    assert basis.is_complex() != real
    assert torch.linalg.cond(basis / basis.norm(dim=0)) < 1e3
    for copies in (1, 2):
        space = torch.linalg.qr(basis[:, : copies * len(poles)].to(torch.complex128)).Q
        powers = confluent(poles * copies, length)
        assert (powers - space @ (space.mH @ powers)).abs().max() < 1e-10


@pytest.mark.parametrize(("poles", "real"), CASES)
def test_few_positions_agree_with_the_whole(poles, real, device):
    system = cascade(torch.tensor([poles], dtype=torch.complex128, device=device), 1000, real)
    whole = evaluate(system, 1000)
    for places, reach in ([999, 0, 3, 517], None), ([700, 702, 701], 3), ([980, 999, 600], 400):
        part = evaluate(system, 1000, torch.tensor([places], device=device), reach)
        torch.testing.assert_close(part, whole[:, places], rtol=1e-9, atol=1e-12)
    torch.testing.assert_close(gramian(system, 1000), whole.mH @ whole * system.coupled)


@pytest.mark.parametrize("seed", range(3))
def test_shift_poles_finds_the_poles_of_any_basis(seed):
    generator = torch.Generator().manual_seed(seed)
    poles = torch.randn(5, generator=generator, dtype=torch.complex128)
    mixed = confluent([0, *poles.tolist()], 30) @ torch.randn(6, 6, generator=generator, dtype=torch.complex128)
    found = shift_poles(mixed[None], (30,))[0, 0]
    assert (found[:, None] - torch.cat([poles, poles.new_zeros(1)])).abs().amin(0).max() < 1e-8
