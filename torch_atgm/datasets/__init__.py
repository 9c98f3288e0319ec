"""Readers and generators of keypoint pairs."""

from torch_atgm.datasets.animal_pose import read_animal_pose
from torch_atgm.datasets.cars_motorbikes import read_cars_motorbikes
from torch_atgm.datasets.coco import read_coco
from torch_atgm.datasets.cub import read_cub
from torch_atgm.datasets.fish import read_fish
from torch_atgm.datasets.folder import read_folder
from torch_atgm.datasets.house import read_house
from torch_atgm.datasets.pair import Keypoints, Pair
from torch_atgm.datasets.pascal_voc import read_pascal_voc
from torch_atgm.datasets.spair import read_spair
from torch_atgm.datasets.synthetic import gaussian_pair, moving_parts_pair, warped_pair
from torch_atgm.datasets.vertebrae import read_vertebrae
from torch_atgm.datasets.willow import download_willow, read_willow
from torch_atgm.datasets.worms import read_worm_heads, read_worms

__all__ = [
    "Keypoints",
    "Pair",
    "download_willow",
    "gaussian_pair",
    "moving_parts_pair",
    "read_animal_pose",
    "read_cars_motorbikes",
    "read_coco",
    "read_cub",
    "read_fish",
    "read_folder",
    "read_house",
    "read_pascal_voc",
    "read_spair",
    "read_vertebrae",
    "read_willow",
    "read_worm_heads",
    "read_worms",
    "warped_pair",
]
