"""Readers and generators of keypoint pairs."""

from torch_atgm.datasets.cars_motorbikes import read_cars_motorbikes
from torch_atgm.datasets.fish import read_fish
from torch_atgm.datasets.house import read_house
from torch_atgm.datasets.pair import Keypoints, Pair
from torch_atgm.datasets.synthetic import gaussian_pair, moving_parts_pair, warped_pair
from torch_atgm.datasets.willow import download_willow, read_willow
