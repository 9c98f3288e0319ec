"""Reading the field's point files, and writing files safely."""

from torch_atgm.files.point_file import PointFile
from torch_atgm.files.points import read_point_sets, read_points

__all__ = ["PointFile", "read_point_sets", "read_points"]
