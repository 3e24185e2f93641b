"""Projection to a plane, the placing of knots, and interpolation between them."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree

_EARTH_RADIUS = 6371.0
_NEIGHBOURS = 3


def _on_sphere(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


class Projection(NamedTuple):
    """Azimuthal equidistant. It works on the sphere, where there is no date line."""

    lat: float
    lon: float

    @classmethod
    def centred_on(cls, lat: np.ndarray, lon: np.ndarray) -> "Projection":
        x, y, z = _on_sphere(lat, lon).mean(axis=0)
        return cls(np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)))

    def project(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Kilometres east and north of the centre, as (point, 2)."""
        axes = _on_sphere(
            np.array([0, self.lat + 90, self.lat]), np.array([self.lon + 90, self.lon, self.lon])
        )
        east, north, up = axes @ _on_sphere(lat, lon).T
        angle = np.arctan2(np.hypot(east, north), up)
        return (_EARTH_RADIUS * np.stack([east, north]) / np.sinc(angle / np.pi)).T


def place_knots(cells: np.ndarray, count: int) -> np.ndarray:
    """By k-means, started from the cells farthest from one another, so that nothing is random."""
    cells = np.unique(cells.round(3), axis=0)  # so that a regular grid's ties break one way
    distance, chosen = np.hypot(*(cells - cells.mean(axis=0)).T), []
    for at in range(count):
        chosen.append(cells[distance.argmax()])
        distance = np.minimum(distance if at else np.inf, np.hypot(*(cells - chosen[-1]).T))
    with warnings.catch_warnings(action="ignore"):  # a knot that is left with no cell stays put
        return kmeans2(cells, np.array(chosen), iter=50, minit="matrix")[0]


class Interpolation(NamedTuple):
    knots: np.ndarray  # (point, neighbour)
    weights: np.ndarray  # they sum to one, so a constant added to the knots is added to the point

    @classmethod
    def between(cls, knots: np.ndarray, points: np.ndarray) -> "Interpolation":
        """By inverse distance, fading out at the next nearest knot so that there are no jumps."""
        distances, nearest = KDTree(knots).query(points, _NEIGHBOURS + 1)
        closeness = 1 / np.maximum(distances, 1e-9)
        weights = closeness[:, :-1] - closeness[:, -1:] * (1 - 1e-9)
        return cls(nearest[:, :-1], weights / weights.sum(axis=1, keepdims=True))
