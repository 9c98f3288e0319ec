"""The steps under a `motion`, as a method. Its map stays on the device, and has a gradient."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_atgm.assignment.solve import Backend
from torch_atgm.geometry.frames import Frame
from torch_atgm.options import Options
from torch_atgm.pipeline.inputs import Inputs
from torch_atgm.pipeline.settings import Settings
from torch_atgm.pipeline.step_fields import StepFields
from torch_atgm.pipeline.stepping import frames_of, network_for, pairs_of, step_bytes
from torch_atgm.pose.consensus import consensus
from torch_atgm.pose.fits import MotionModel, Poses
from torch_atgm.pose.motion import motion_matcher, pose_of
from torch_atgm.pose.starts import best_pose
from torch_atgm.steps.matcher import Outcome
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.scores import scores_for
from torch_atgm.transform import DeviceTransform, Transform

# The floats that the choice of a pose takes: for F between the candidates, and for each point's options.
_FOR_CANDIDATES, _PER_POINT = 30_000_000, 3000
# F is held for only a block of pairs at a time.
_FOR_BLOCK = 130_000_000
# The nats by which the best of many false poses may lead the second.
_BY_CHANCE = 2.0


class PoseOutcome(Outcome):
    def __init__(self, pairs: Pairs, settings: Settings, backend: Backend) -> None:
        scores, model = scores_for(pairs, network_for(pairs, settings)), MotionModel(pairs)
        self.start = None if scores.unary is None else consensus(pairs, scores.unary.scores, model)
        matcher = motion_matcher(scores, model, best_pose(pairs, model) if self.start is None else self.start.pose)
        super().__init__(matcher, settings.temperature, backend)

    def evidence(self) -> Tensor:
        """(B,): the log-likelihood ratio of the start's support, against a Poisson count with its rival's as the mean.

        False poses of real scans align walls and floors, so only a rival shows how much support that gives.
        """
        assert self.start is not None
        rival = self.start.rival.clamp_min(self.pairs.x.shape[2])  # so many points fit any pose
        support = self.start.support.maximum(rival)
        return support * (support / rival).log() - (support - rival) - _BY_CHANCE


class MotionFields(StepFields):
    steps: PoseOutcome

    @staticmethod
    def bytes_for(inputs: Inputs, tracked: bool) -> int:
        count, m = inputs.x.shape[:2]
        for_candidates = min(count * min(_FOR_CANDIDATES, 2000 * m**2), _FOR_BLOCK)
        return step_bytes(inputs, tracked) + inputs.step_dtype.itemsize * (for_candidates + count * _PER_POINT * m)

    @staticmethod
    def solve(inputs: Inputs, options: Options, settings: Settings) -> PoseOutcome:
        return PoseOutcome(pairs_of(inputs, options, settings), settings, options.lap)

    def is_on_host(self, name: str) -> bool:
        return name == "energy" or (name == "evidence" and self.steps.start is None)

    def extra_names(self) -> list[str]:
        return []

    def weights(self, name: str) -> Tensor:
        raise AttributeError(f"{name} needs motion='smooth': under any other, one pose moves all points")

    def evidence(self) -> Tensor:
        return self.maps().field("evidence") if self.steps.start is None else self.steps.evidence()

    def _pose(self) -> tuple[Poses, Frame, Frame]:
        pose = pose_of(self.steps.state.prediction)
        return Poses(*[part.to(self.inputs.result_dtype) for part in pose]), *frames_of(self.inputs)

    def transformed(self) -> Tensor:
        (pose, x, y), copies = self._pose(), self.inputs.copies
        moved = (pose.moved(x.points)[:, 0] * y.radius + y.centre) * self.inputs.x_mask[..., None]
        return moved if copies is None else copies.of_rows(moved)

    def transform(self) -> Transform:
        pose, x, y = self._pose()
        linear = pose.linear[:, 0] * (y.radius / x.radius)
        upper = torch.cat([linear, pose.shift[:, 0] * y.radius + y.centre - x.centre @ linear], 1).mT
        last_row = pad(torch.ones_like(upper[:, :1, :1]), (linear.shape[2], 0))
        matrix = torch.cat([upper, last_row], 1) + self._anchor
        return DeviceTransform(matrix if self.inputs.batched else matrix[0])
