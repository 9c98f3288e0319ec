"""Made-up rooms and house fronts, photographed from several places, with the depth of every pixel.

A scene is a wall with boxes in front of it. Its textures are drawn shapes, and pictures that scikit-image carries as
CC0, in the public domain or without known restrictions. The benchmarks use none of them.

The axes are a camera's: x to the right, y down, and z into the wall. Lengths are in metres.
"""

import functools
from typing import NamedTuple

import cv2
import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation
from skimage import data

from training.generated_points import log_uniform

PICTURES = (
    *("brick", "camera", "chelsea", "coins", "grass", "gravel"),
    *("hubble_deep_field", "immunohistochemistry", "retina", "rocket", "text"),
)
WIDTH, HEIGHT = 640, 480
_TEXTURE, _NEAREST, _FARTHEST = 1536, 0.1, 100.0


class Camera(NamedTuple):
    """A world point X appears at `projection` (X - `centre`)."""

    projection: np.ndarray
    centre: np.ndarray

    def pixels(self, points: np.ndarray) -> np.ndarray:
        seen = (points - self.centre) @ self.projection.T
        return np.asarray(seen[:, :2] / seen[:, 2:].clip(1e-3))


class Photograph(NamedTuple):
    image: np.ndarray
    depths: np.ndarray
    camera: Camera

    def lifted(self, pixels: np.ndarray) -> np.ndarray:
        """The world points at these `pixels`. One on an outline belongs to the nearer surface."""
        columns, rows = pixels.round().astype(int).clip(0, [WIDTH - 1, HEIGHT - 1]).T
        own, nearest = self.depths[rows, columns], cv2.erode(self.depths, np.ones((5, 5)))[rows, columns]
        rays = np.column_stack([pixels, np.ones(len(pixels))]) @ np.linalg.inv(self.camera.projection).T
        return np.asarray(self.camera.centre + rays * np.where(nearest < 0.97 * own, nearest, own)[:, None])


class Scene(NamedTuple):
    """Rectangles, each as (3, 3) rows: two sides and a corner. One is seen from where its sides' cross product points.

    `windows` are the same for its part of the `texture`. Its colour is `colours` plus `contrasts` times that.
    """

    faces: np.ndarray
    windows: np.ndarray
    colours: np.ndarray
    contrasts: np.ndarray
    texture: np.ndarray
    # How far the boxes stand out from the wall, and how badly the scene is photographed, from 0 to 1.
    relief: float
    haste: float


@functools.cache
def _pictures() -> list[np.ndarray]:
    pictures = [getattr(data, name)() for name in PICTURES]
    return [picture if picture.ndim == 3 else cv2.cvtColor(picture, cv2.COLOR_GRAY2RGB) for picture in pictures]


def _shapes(rng: Generator) -> np.ndarray:
    """Panels, handles and labels: rectangles and ellipses of every size."""
    picture = np.full((512, 512, 3), rng.uniform(60, 200), np.uint8)
    for size in np.sort(3 * 60 ** rng.random(round(log_uniform(rng, 15, 500))) ** 1.5)[::-1]:
        centre, half = rng.integers(512, size=2), (size * np.exp(rng.normal(0, 0.5, 2))).astype(int) + 1
        colour, thickness = (rng.uniform(0, 255) + rng.normal(0, 25, 3)).tolist(), int(rng.choice([-1, -1, 2]))
        if rng.random() < 0.65:
            cv2.rectangle(picture, (centre - half).tolist(), (centre + half).tolist(), colour, thickness)
        else:
            cv2.ellipse(picture, centre.tolist(), half.tolist(), rng.uniform(0, 180), 0, 360, colour, thickness)
    return picture


def _tiled(rng: Generator, side: int) -> np.ndarray:
    """A picture that fills a square; often one patch of it repeated, as the windows of a house are."""
    picture = _shapes(rng) if rng.random() < 0.45 else _pictures()[rng.integers(len(PICTURES))]
    picture = np.roll(picture, rng.integers(512, size=2), (0, 1))
    if rng.random() < 0.25:
        picture = picture[: rng.integers(50, 160), : rng.integers(50, 160)]
    return np.tile(picture, (side // picture.shape[0] + 1, side // picture.shape[1] + 1, 1))[:side, :side]


def _texture(rng: Generator) -> np.ndarray:
    """About 0 on average, and at most about 1."""
    texture = np.vstack([np.hstack([_tiled(rng, _TEXTURE // 3) for _ in range(3)]) for _ in range(3)])
    stains = cv2.resize(_tiled(rng, 512), (_TEXTURE, _TEXTURE))
    texture = cv2.addWeighted(texture, 1 / 128, stains, rng.uniform(0, 0.4) / 128, 0, dtype=cv2.CV_32F)
    return np.asarray(cv2.GaussianBlur(texture - texture.mean(), (0, 0), 0.8))


def _box(centre: np.ndarray, axes: np.ndarray) -> list[np.ndarray]:
    """The six faces of a box, whose three half sides are the rows of `axes`."""
    turned = (np.roll(axes, k, 0) * [[sign], [1], [sign]] for k in range(3) for sign in (1, -1))
    return [np.stack([2 * u, 2 * v, centre + out - u - v]) for u, v, out in turned]


def scene(rng: Generator) -> Scene:
    relief, haste = log_uniform(rng, 0.1, 3.0), float(rng.choice([rng.uniform(0, 0.3), rng.uniform(0.3, 1)]))
    room = np.diag([rng.uniform(2.5, 6), rng.uniform(1.3, 3), 6])
    faces = [face[[1, 0, 2]] for face in _box(np.array([0, 1.3 - room[1, 1], -6]), room)]
    for _ in range(round(log_uniform(rng, 12, 150))):
        half = log_uniform(rng, 0.04, 0.4) * np.exp(rng.normal(0, 0.6, 3))
        half[2] = min(half[2], relief / 3)
        turn = Rotation.from_rotvec(rng.normal(0, [0.15, 1, 0.15]) * (rng.random() < 0.3 * relief)).as_matrix()
        centre = rng.uniform([-2.5, -1.2, -relief / 2], [2.5, 1.3, 0])
        faces += _box(centre, half.clip(max=0.8)[:, None] * turn)
    sides, count = np.linalg.norm(np.stack(faces)[:, :2], axis=2), len(faces)
    extents = sides * rng.uniform(120, 300) * np.exp(rng.normal(0, 0.25, (count, 1)))
    windows = np.concatenate([extents[:, :, None] * np.eye(2), rng.uniform(0, _TEXTURE, (count, 1, 2))], 1)
    # A box has one colour, and each of its faces is lit differently. Indoors, most surfaces are nearly blank.
    colours = (rng.uniform(0.2, 0.8, (count // 6, 1)) + rng.normal(0, 0.04, (count // 6, 3))).repeat(6, 0)
    is_blank = (rng.random(count // 6) < haste * rng.uniform(0.5, 1.1)).repeat(6)
    contrasts = np.where(is_blank, rng.uniform(0.01, 0.08, count), rng.uniform(0.15, 0.5, count))
    colours *= rng.uniform(0.7, 1.2, (count, 1))
    return Scene(np.stack(faces), windows, colours, contrasts, _texture(rng), relief, haste)


def _camera(rng: Generator, seen: Scene, distance: float) -> Camera:
    target = np.array([*rng.normal(0, [0.28 * distance, 0.13 * distance]), -seen.relief / 4])
    angles = rng.normal([0, -0.1, 0], [0.5, 0.22, 0.14]).clip(-1.1, 1.1)
    turn, zoom = Rotation.from_euler("YXZ", angles).as_matrix().T, np.exp(rng.normal(0, 0.1))
    lens = np.array([[600 * zoom, 0, WIDTH / 2], [0, 600 * zoom, HEIGHT / 2], [0, 0, 1]])
    return Camera(lens @ turn, target - turn[2] * (distance * np.exp(rng.normal(0, 0.25)) + seen.relief / 3))


def _rendered(seen: Scene, camera: Camera) -> tuple[np.ndarray, np.ndarray]:
    """The colour and the depth of each pixel, by a z-buffer."""
    depths, owners = np.full((HEIGHT, WIDTH), _FARTHEST, np.float32), np.zeros((HEIGHT, WIDTH), int)
    rows, columns = np.ogrid[:HEIGHT, :WIDTH]
    places = np.zeros((2, HEIGHT, WIDTH), np.float32)
    for number, (face, window) in enumerate(zip(seen.faces, seen.windows, strict=True)):
        # It takes (a, b, 1) on the face to a pixel times its depth. The determinant is negative from the front.
        homography = camera.projection @ (face - [[0], [0], [1]] * camera.centre).T
        corners = homography @ [[0, 0, 1, 1], [0, 1, 0, 1], [1, 1, 1, 1]]
        if np.linalg.det(homography) > -1e-6 or corners[2].max() < _NEAREST:
            continue
        part = np.s_[:, :]
        if corners[2].min() > _NEAREST:
            (left, top), (right, bottom) = np.sort(corners[:2] / corners[2]).T[[0, -1]].clip(0).astype(int)
            part = np.s_[top : bottom + 1, left : right + 1]
        u, v = columns[:, part[1]].astype(np.float32), rows[part[0]].astype(np.float32)
        a, b, nearness = (own[0] * u + (own[1] * v + own[2]) for own in np.linalg.inv(homography).astype(np.float32))
        hit = (np.minimum(a, b) >= 0) & (np.maximum(a, b) <= nearness) & (nearness * depths[part] > 1)
        depths[part][hit], owners[part][hit] = (depth := 1 / nearness[hit]), number
        for axis, along in enumerate((a, b)):
            places[axis][part][hit] = along[hit] * depth * window[axis, axis] + window[2, axis]
    texture = cv2.remap(seen.texture, places[0], places[1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
    looks = np.column_stack([seen.colours, seen.contrasts]).astype(np.float32)[owners]
    return looks[..., :3] + looks[..., 3:] * texture, depths


def _exposed(rng: Generator, image: np.ndarray, haste: float) -> np.ndarray:
    """With uneven light, defocus, camera shake, noise and compression."""
    light = cv2.resize(np.exp(rng.normal(0, 0.15, (3, 4))).astype(np.float32), (WIDTH, HEIGHT), None, 0, 0, 2)
    image = cv2.pow((image * light[..., None]).clip(0, 1), np.exp(rng.normal(0, 0.25)))
    shake, (dx, dy) = np.zeros((21, 21), np.float32), rng.normal(0, 3 * haste, 2).clip(-10, 10).round().astype(int)
    cv2.line(shake, (10 - dx, 10 - dy), (10 + dx, 10 + dy), (1.0,))
    image = cv2.GaussianBlur(cv2.filter2D(image, -1, shake / shake.sum()), (0, 0), rng.uniform(0.6, 0.9 + haste))
    image += rng.uniform(0, 0.01 + 0.02 * haste) * rng.standard_normal((HEIGHT, WIDTH, 1), np.float32)
    quality = [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(50, 96))]
    return np.asarray(cv2.imdecode(cv2.imencode(".jpg", (255 * image.clip(0, 1)).astype(np.uint8), quality)[1], 1))


def photographs(rng: Generator, count: int) -> list[Photograph]:
    """Of one new scene."""
    seen, distance = scene(rng), log_uniform(rng, 1.4, 4.0)
    cameras = [_camera(rng, seen, distance) for _ in range(count)]
    views = [_rendered(seen, camera) for camera in cameras]
    return [
        Photograph(_exposed(rng, image, seen.haste), depths, camera)
        for (image, depths), camera in zip(views, cameras, strict=True)
    ]
