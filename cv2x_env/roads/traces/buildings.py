"""Buildings from a SUMO polygon file, and the links that they block."""

import threading

import numpy as np

from ...core.arrays import Array
from ...core.extras import needs_extra
from .text import LineError, chunks, open_text, parse_xml
from .trace import Trace

with needs_extra("sumo"):
    import shapely

_FAR_M = 500
_GEOS_LOCK = threading.Lock()  # A prepared geometry builds its index on first use.


class Buildings:
    """The buildings of a polygon file: the polygons whose type names a building, or is unset."""

    def __init__(self, path: str, trace: Trace) -> None:
        projection = trace.projection
        self.outlines = [projection.to_metres(shape) for shape in _read(path, projection.degrees)]
        polygons = shapely.make_valid([shapely.Polygon(outline) for outline in self.outlines])
        # A base station inside an outline stands on that roof, which is not in its way.
        underneath = shapely.intersects(polygons, shapely.Point(0, 0))
        self._all, self._others = (
            shapely.multipolygons(_areas(chosen)) for chosen in (polygons, polygons[~underneath])
        )
        x_from, x_to, y_from, y_to = trace.extent_m
        traffic = shapely.multipoints([(x_from, y_from), (x_to, y_to)]).envelope
        if (distance_m := shapely.distance(polygons, traffic).min()) > _FAR_M:
            raise ValueError(
                f"trace_buildings block nothing: the nearest is {distance_m:,.0f} m from the "
                "traffic; export both from one network"
            )

    def see_base_station(self, places_m: Array) -> Array:
        """Return, for each position (count, 2), whether no building hides the base station."""
        return ~_crosses(self._others, places_m, np.zeros_like(places_m))

    def clear(self, senders_m: Array, receivers_m: Array) -> Array:
        """Return which links of one copy cross no building, as a row for `Roads.mark_clear`."""
        starts, ends = np.broadcast_arrays(senders_m[:, None], receivers_m)
        return np.concatenate(
            [~_crosses(self._all, starts, ends).ravel(), self.see_base_station(senders_m)]
        )


def _areas(polygons: Array) -> Array:
    parts = shapely.get_parts(shapely.get_parts(shapely.union_all(polygons)))
    return parts[shapely.area(parts) > 0]


def _crosses(buildings: object, starts_m: Array, ends_m: Array) -> Array:
    lines = shapely.linestrings(np.nan_to_num(np.stack([starts_m, ends_m], axis=-2)))
    with _GEOS_LOCK:
        shapely.prepare(buildings)
        return shapely.intersects(buildings, lines)


def _read(path: str, degrees: bool) -> list[Array]:
    shapes, other_types = [], set()

    def on_element(tag: str, attributes: dict[str, str]) -> None:
        if tag != "poly":
            return
        name, kind = attributes.get("id"), attributes.get("type", "")
        if kind not in ("", "unknown") and "building" not in kind.lower():
            other_types.add(kind)
            return
        try:
            corners = [corner.split(",")[:2] for corner in attributes.get("shape", "").split()]
            shape = np.array(corners, float).reshape(len(corners), 2)
        except ValueError:
            shape = np.array([np.nan])
        if not len(shape) or not np.isfinite(shape).all():
            raise LineError(f'the shape of polygon {name!r} is not numbers in the form "x,y x,y"')
        if (attributes.get("geo", "").lower() in ("1", "true")) != degrees:
            unit = "longitude and latitude" if degrees else "metres"
            raise LineError(
                f"the trace is in {unit}, and polygon {name!r} is not; export both alike"
            )
        if len(shape) >= 3:
            shapes.append(shape)

    with open_text(path) as text:
        parse_xml(path, chunks(path, text), on_element)
    if not shapes:
        found = f"only the types {sorted(other_types)}" if other_types else "no <poly> outlines"
        raise ValueError(f"trace_buildings: {path} has no buildings, but {found}")
    return shapes
