"""Formats that are known and not read, each with a way to convert it."""

import re

# A mark at the start of the file, or its name; what it is; and the cure.
_FORMATS = (
    (rb"# vtk DataFile|.{0,200}<VTKFile", r"\.vt[kpu]$", "a VTK file", "save it as PLY from ParaView or with meshio"),
    (
        rb"\s*solid[^\n]*\s+facet",
        r"\.stl$",
        "an STL mesh",
        "save it as PLY from MeshLab, which joins its repeated corners",
    ),
    (rb"LASF", r"\.la[sz]$", "a LAS point cloud", "save it as PLY from CloudCompare, or as CSV with 'pdal translate'"),
    (rb"SIMPLE  =", r"\.fi?ts?$", "a FITS file", "write its table as CSV with TOPCAT or astropy"),
    (rb"PAR1", r"\.parquet$", "a Parquet table", "write it as CSV with pandas.read_parquet(...).to_csv(...)"),
    (
        rb"# (3D point list|Image list|Camera list) with",
        r"^(points3d|images|cameras)\.bin$",
        "part of a COLMAP model",
        "export its points with 'colmap model_converter --output_type PLY'",
    ),
)


def refuse_foreign(data: bytes, name: str) -> None:
    for mark, names, kind, cure in _FORMATS:
        if re.match(mark, data[:1000], re.DOTALL) or re.search(names, name.lower()):
            raise ValueError(f"is {kind}, which is not read; {cure}")
