import pytest
import torch

from torch_atgm import ATGMLayer
from torch_atgm.steps.oracle import Margin, sinkhorn
from torch_atgm.steps.support import Candidates, Entries

_MARGINS = {
    "partial": (Margin(True), Margin(True)),
    "wide": (Margin(False), Margin(False, True)),
    "slack": (Margin(False, True), Margin(False, True)),
}


@pytest.mark.parametrize("margins", _MARGINS)
@pytest.mark.parametrize("seed", range(2))
def test_dense_rounds_have_first_and_second_derivatives_by_logits_and_warm_start(margins, seed):
    torch.manual_seed(seed)
    logits, duals = (torch.randn(*shape, dtype=torch.float64, requires_grad=True) for shape in ((2, 3, 4), (2, 4)))
    allowed = torch.rand(2, 3, 4) > 0.2

    def solved(logits, duals):
        match = sinkhorn(Candidates(Entries(), allowed), logits, duals, _MARGINS[margins], 3)
        return match.log_probs[allowed], match.duals, match.unmatched

    assert torch.autograd.gradcheck(solved, (logits, duals), check_batched_grad=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solved, (logits, duals), fast_mode=True)


def test_the_backward_pass_of_dense_rounds_writes_no_matrix_for_each_round():
    def matrices(rounds):
        logits = torch.randn(1, 7, 9, requires_grad=True)
        candidates = Candidates(Entries(), torch.ones(1, 7, 9, dtype=torch.bool))
        loss = sinkhorn(candidates, logits, torch.zeros(1, 9), _MARGINS["partial"], rounds).log_probs.sum()
        with torch.profiler.profile(record_shapes=True) as profile:
            loss.backward()
        return sum(event.name.startswith("aten::add") and [1, 7, 9] in event.input_shapes for event in profile.events())

    assert 0 < matrices(2) == matrices(10)


def test_rows_that_claim_one_column_share_their_confidence(rng):
    x, scores = torch.rand(30, 2), 20 * torch.eye(30) - 10
    scores[1] = scores[0] = 3 * scores[0]
    result = ATGMLayer(partial=True, learn_weights=True).eval()(x, x, scores=scores)
    assert result.confidence[:2].sum().item() == pytest.approx(0.5, abs=0.01) and (result.confidence[2:] > 0.95).all()
