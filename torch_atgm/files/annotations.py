"""Keypoints as labelling tools export them: COCO, CVAT and Label Studio; and neurons traced as SWC."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any
from xml.etree import ElementTree

from torch_atgm.files.delimited import parse_delimited
from torch_atgm.files.point_file import PointFile, Request, distinct_names
from torch_atgm.files.table import Table, extract_sets

# An object's name, its picture, and a label, x and y for each of its points.
_Object = tuple[str, str, list[tuple[Any, Any, Any]]]


def _sets(objects: Iterable[_Object], tool: str, request: Request) -> list[PointFile]:
    if request.columns:
        raise ValueError(f"is an export of {tool}, and needs no --columns; pick an object with --set")
    try:
        marked = [one for one in objects if one[2]]
    except (KeyError, IndexError, TypeError, AttributeError, ValueError, ElementTree.ParseError) as error:
        raise ValueError(f"is not as {tool} writes it ({error!r})") from None
    if not marked:
        raise ValueError(f"is an export of {tool} without any keypoints")
    sets = []
    for name, (_, picture, points) in zip(distinct_names([one[0] for one in marked]), marked, strict=True):
        table = Table(
            ["label", "x", "y"], [list(map(str, point)) for point in points], f"object {name}, point {{}}".format
        )
        (found,) = extract_sets(table, request)
        sets.append(replace(found, name=name, kind="objects", origin=f"{tool}'s keypoints", picture=picture))
    return sets


def is_coco(content: Any) -> bool:
    return isinstance(content, dict) and isinstance(content.get("annotations"), list) and "images" in content


def parse_coco(content: dict[str, Any], request: Request) -> list[PointFile]:
    """Each annotation is a set, named by its id. Keypoints of visibility 0 were not labelled."""

    def objects() -> Iterable[_Object]:
        names = {category["id"]: category.get("keypoints") or [] for category in content.get("categories", [])}
        pictures = {image["id"]: image.get("file_name", "") for image in content["images"]}
        for item in content["annotations"]:
            values, own = item.get("keypoints") or [], names.get(item.get("category_id"), [])
            triples = enumerate(zip(values[::3], values[1::3], values[2::3], strict=True))
            points = [(own[k] if k < len(own) else k, x, y) for k, (x, y, visible) in triples if visible > 0]
            yield str(item.get("id", "")), pictures.get(item["image_id"], ""), points

    return _sets(objects(), "COCO", request)


def is_label_studio(content: Any) -> bool:
    return (
        isinstance(content, list)
        and bool(content)
        and all(isinstance(task, dict) and {"annotations", "data"} <= set(task) for task in content)
    )


def parse_label_studio(content: list[dict[str, Any]], request: Request) -> list[PointFile]:
    """The keypoints of one parent region are a set, and so are an annotation's others. Cancelled ones are left out.

    Coordinates are in percent of the picture's width and height.
    """

    def point(mark: dict[str, Any]) -> tuple[Any, Any, Any]:
        value = mark["value"]
        label = (value.get("keypointlabels") or [""])[0]
        return (
            label,
            float(value["x"]) * mark["original_width"] / 100,
            float(value["y"]) * mark["original_height"] / 100,
        )

    def objects() -> Iterable[_Object]:
        for task in content:
            picture = PurePosixPath(str(next(iter(task["data"].values()), ""))).name
            for annotation in task["annotations"]:
                groups = dict[object, list[dict[str, Any]]]()
                for mark in () if annotation.get("was_cancelled") else annotation["result"]:
                    if mark["type"] in ("keypointlabels", "keypoint"):
                        groups.setdefault(mark.get("parentID") or None, []).append(mark)
                for marks in groups.values():
                    yield str(task.get("id", "")), picture, list(map(point, marks))

    return _sets(objects(), "Label Studio", request)


def is_cvat(text: str) -> bool:
    return re.match(r"\s*(<\?xml[^>]*>)?\s*<annotations[ >]", text) is not None


def parse_cvat(text: str, request: Request) -> list[PointFile]:
    """Of CVAT for images. Each skeleton is a set, and so are an image's other points, or each group of them."""

    def points_of(elements: Iterable[ElementTree.Element]) -> list[tuple[Any, Any, Any]]:
        shown = [element for element in elements if element.get("outside") != "1"]
        places = [
            (one.get("label", ""), place.split(",")) for one in shown for place in one.attrib["points"].split(";")
        ]
        return [(label, x, y) for label, (x, y) in places]

    def objects() -> Iterable[_Object]:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
        if root.find("track") is not None:
            raise ValueError("it holds tracks; export the task as 'CVAT for images' or as 'COCO Keypoints'")
        for image in root.iter("image"):
            name, groups = image.get("name", ""), dict[object, list[ElementTree.Element]]()
            for element in image.findall("points"):
                groups.setdefault(element.get("group_id"), []).append(element)
            for elements in *groups.values(), *(skeleton.findall("points") for skeleton in image.findall("skeleton")):
                yield name, name, points_of(elements)

    return _sets(objects(), "CVAT", request)


def parse_swc(text: str, request: Request) -> list[PointFile]:
    """A row is a sample's number, its type, x, y, z, the radius and the parent's number."""
    table = parse_delimited(re.sub(r"(?m)#.*", "", text), None, " ")
    if table.rows and len(table.rows[0]) < 7:
        raise ValueError("is not as SWC has it: a row is a number, a type, x, y, z, a radius and a parent")
    names = ["id", "type", "x", "y", "z", "radius", "parent"]
    return extract_sets(replace(table, names=names, rows=[row[:7] for row in table.rows]), request)


def parse_molecules(text: str, request: Request) -> list[PointFile]:
    """The frames of a chemist's XYZ file: a count, a title, and a row of an element and its place for each atom."""
    lines, sets = text.strip().split("\n"), list[PointFile]()
    while lines and re.fullmatch(r"\s*\d+\s*\n.*\n\s*[A-Za-z]\w*(\s+\S+){3,}\s*", "\n".join(lines[:3])):
        count = int(lines[0])
        rows, lines = [line.split()[:4] for line in lines[2 : 2 + count]], lines[2 + count :]
        if len(rows) < count or any(len(row) < 4 for row in rows):
            raise ValueError(f"frame {len(sets) + 1} does not hold the {count} atoms that it declares")
        (found,) = extract_sets(Table(["element", *"xyz"], rows, "atom {}".format), request)
        sets.append(replace(found, tags={"element": [row[0] for row in rows]}, name=str(len(sets) + 1), kind="frames"))
    if sets and lines:
        raise ValueError(f"holds more rows than frame {len(sets)} declares")
    return sets


def refuse_yolo(text: str) -> None:
    """A row is a class, a box and keypoints, all but the class and the visibilities as shares of the picture."""
    rows = [line.split() for line in text.split("\n", 50)[:50] if line.strip()]
    share = re.compile(r"0(\.\d*)?|[12](\.0*)?|\d(\.\d*)?e-\d+")
    if rows and all(len(row) >= 9 and row[0].isdecimal() and all(map(share.fullmatch, row[1:])) for row in rows):
        raise ValueError(
            "looks like YOLO pose labels, which lack the picture's size and the keypoints' names; import them into "
            "CVAT or Label Studio and export COCO keypoints, or name the coordinates with --columns"
        )
