"""The tables of hauls, cells and knots, their projection to km, and interpolation between them."""

import itertools
import warnings
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial import Delaunay, KDTree

DEGREES, KILOMETRES = ("lat", "lon"), ("y", "x")  # each is north, then east
KG_PER_TONNE = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class Places:
    """A table of points and their covariates, placed by either `lat` and `lon` or `x` and `y`."""

    lat: Any = None
    lon: Any = None
    x: Any = None
    y: Any = None
    covariates: tuple[np.ndarray, ...] = ()  # in the order of the model's names for them

    @property
    def axes(self) -> tuple[str, str]:
        """The names of the north and east coordinates, in that order."""
        return KILOMETRES if self.lat is None else DEGREES

    @property
    def north(self) -> np.ndarray:
        return getattr(self, self.axes[0])

    @property
    def east(self) -> np.ndarray:
        return getattr(self, self.axes[1])

    @property
    def positions(self) -> dict[str, np.ndarray]:
        """The coordinates by name, as columns for a user's table."""
        return {name: getattr(self, name) for name in sorted(self.axes)}

    @property
    def matrix(self) -> np.ndarray:
        """The covariates, as (place, covariate)."""
        return np.reshape(self.covariates, (len(self.covariates), len(self.east))).T

    def rows(self, chosen: np.ndarray) -> Self:
        """Take the rows that a mask or an array of positions chooses."""
        columns = {k: v[chosen] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **columns, covariates=tuple(self.matrix[chosen].T))


@dataclass(frozen=True, eq=False, kw_only=True)
class Hauls(Places):
    """A survey's hauls, with each one's catch in kg and area swept in km²."""

    SAVED_AS: ClassVar[str] = "Hauls"

    year: np.ndarray
    catch: np.ndarray
    area_swept: np.ndarray  # 1 where the table gave densities
    catchability: tuple[np.ndarray, ...] = ()  # columns, each of numbers or of text

    def rows(self, chosen: np.ndarray) -> Self:
        kept = tuple(column[chosen] for column in self.catchability)
        return replace(super().rows(chosen), catchability=kept)


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid(Places):
    """The cells of the surveyed region, with each one's area in km²."""

    SAVED_AS: ClassVar[str] = "Grid"

    cell_area: np.ndarray
    subregion: np.ndarray  # empty text where the table has no such column


@dataclass(frozen=True, eq=False)
class Knots:
    """The positions, in km, of the places at which the fields are held.

    They are saved with a fit, so that its map never depends on how a later SciPy would place them.
    """

    SAVED_AS: ClassVar[str] = "Knots"

    east: np.ndarray
    north: np.ndarray


_EARTH_RADIUS = 6371.0
_NEIGHBOURS = 3
# A triangle's longest side may be this many times the largest `spacing` of its corners.
_LONGEST_SIDE = 3


def _on_sphere(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Turn latitudes and longitudes in degrees into unit vectors, as (point, 3)."""
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


class Projection(NamedTuple):
    """An azimuthal equidistant projection about a centre, which is given in degrees.

    It works on the sphere, where there is no date line.
    """

    lat: float
    lon: float

    @classmethod
    def centred_on(cls, lat: np.ndarray, lon: np.ndarray) -> "Projection":
        x, y, z = _on_sphere(lat, lon).mean(axis=0)
        return cls(np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)))

    def project(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Find the kilometres east and north of the centre, as (point, 2)."""
        axes = _on_sphere(
            np.array([0, self.lat + 90, self.lat]), np.array([self.lon + 90, self.lon, self.lon])
        )
        east, north, up = axes @ _on_sphere(lat, lon).T
        angle = np.arctan2(np.hypot(east, north), up)
        return (_EARTH_RADIUS * np.stack([east, north]) / np.sinc(angle / np.pi)).T


def in_km(places: Places, grid: Places) -> np.ndarray:
    """Give the places' east and north in km, as (place, 2).

    Degrees are projected about the middle of the grid.
    """
    if places.axes == KILOMETRES:
        return np.c_[places.x, places.y]
    return Projection.centred_on(grid.lat, grid.lon).project(places.lat, places.lon)


def nearest_cells(hauls: Places, grid: Places) -> np.ndarray:
    """Find the position in the grid of the cell nearest to each haul."""
    return KDTree(in_km(grid, grid)).query(in_km(hauls, grid))[1]


def place_knots(cells: np.ndarray, count: int) -> np.ndarray:
    """Spread `count` knots over the points `cells` (point, 2) by k-means, and give (knot, 2).

    It starts from the points farthest from one another, so that nothing is random.
    """
    cells = np.unique(cells.round(3), axis=0)  # so that a regular grid's ties break one way
    distance, chosen = np.hypot(*(cells - cells.mean(axis=0)).T), []
    for at in range(count):
        chosen.append(cells[distance.argmax()])
        distance = np.minimum(distance if at else np.inf, np.hypot(*(cells - chosen[-1]).T))
    with warnings.catch_warnings(action="ignore"):  # a knot that is left with no cell stays put
        return kmeans2(cells, np.array(chosen), iter=50, minit="matrix")[0]


def spacing(knots: np.ndarray) -> np.ndarray:
    """Measure the distance from each knot to the nearest other."""
    return KDTree(knots).query(knots, 2)[0][:, 1]


class Interpolation(NamedTuple):
    """The knots from which each point takes its value, and their weights.

    It is made from knots (knot, 2) and points (point, 2), both in km.
    """

    knots: np.ndarray  # (point, neighbour)
    weights: np.ndarray  # they sum to one, so a constant added to the knots is added to the point

    @classmethod
    def by_distance(cls, knots: np.ndarray, points: np.ndarray) -> "Interpolation":
        """Weight each point's three nearest knots by inverse distance.

        The weights fade to zero at the distance of the next nearest knot, so that there are no
        jumps.
        """
        distances, nearest = KDTree(knots).query(points, _NEIGHBOURS + 1)
        closeness = 1 / np.maximum(distances, 1e-9)
        weights = closeness[:, :-1] - closeness[:, -1:] * (1 - 1e-9)
        return cls(nearest[:, :-1], weights / weights.sum(axis=1, keepdims=True))

    @classmethod
    def in_triangles(cls, knots: np.ndarray, points: np.ndarray) -> "Interpolation":
        """Interpolate linearly within triangles of knots.

        A point outside them, or in one that is too long, takes the nearest edge's value.
        """
        mesh = Delaunay(knots, qhull_options="QJ")  # which allows knots in a straight line
        corners = knots[mesh.simplices]
        sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        # A triangle across a bay would tie a haul to knots that are far away.
        is_local = sides.max(axis=1) <= _LONGEST_SIDE * spacing(knots)[mesh.simplices].max(axis=1)
        triangle = mesh.find_simplex(points)
        transform = mesh.transform[triangle]
        weights = np.einsum("nij,nj->ni", transform[:, :2], points - transform[:, 2])
        is_inside = ((triangle >= 0) & is_local[triangle] & np.isfinite(weights).all(1))[:, None]
        edge = cls._on_edges(knots, points)
        return cls(
            np.where(is_inside, mesh.simplices[triangle], edge.knots),
            np.where(is_inside, np.c_[weights, 1 - weights.sum(axis=1)], edge.weights),
        )

    @classmethod
    def _on_edges(cls, knots: np.ndarray, points: np.ndarray) -> "Interpolation":
        """Give each point the value at the nearest place on a line between two nearby knots.

        The lines are those between its four nearest knots.
        """
        pairs = KDTree(knots).query(points, 4)[1][:, list(itertools.combinations(range(4), 2))]
        to_point = points[:, None] - knots[pairs[..., 0]]
        line = knots[pairs[..., 1]] - knots[pairs[..., 0]]
        along = np.clip((to_point * line).sum(2) / np.maximum((line**2).sum(2), 1e-12), 0, 1)
        misses = np.linalg.norm(to_point - along[..., None] * line, axis=2)
        best = np.arange(len(points)), misses.argmin(axis=1)
        return cls(pairs[best][:, [0, 1, 1]], np.c_[1 - along[best], along[best], 0 * along[best]])
