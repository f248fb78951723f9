"""Turn a table's coordinates into metres on a plane where distances are true."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
from pyproj import CRS, Proj, Transformer
from pyproj.exceptions import CRSError

from mlfusion.core.arrays import Floats, Mask
from mlfusion.core.errors import InputError

# A projection that stretches distances by more than this share is replaced by a local one.
_MOST_DISTORTION = 0.02
# A site is far outside its network beyond so many of the network's radii, and so many metres.
_FAR_RADII, _FAR_METRES = 6, 300_000
_LOCAL_NAMES = ("metres", "meters")


def parse_crs(crs: Any) -> CRS | None:
    """Read an EPSG code, PROJ string or WKT. None and ``"metres"`` mean a local plane."""
    if crs is None or (isinstance(crs, str) and crs.lower() in _LOCAL_NAMES):
        return None
    try:
        parsed = CRS.from_user_input(crs).to_2d()
    except CRSError as error:
        raise InputError(
            f"The CRS {crs!r} is unknown. Give a code such as EPSG:4326 (longitude and latitude), "
            "a PROJ string, or 'metres' for a local plane."
        ) from error
    if not (parsed.is_geographic or parsed.is_projected):
        raise InputError(f"The CRS {crs!r} is not a map's. Give a geographic or projected one.")
    return parsed


def reproject(points: Floats, source: CRS | None, target: CRS | None) -> Floats:
    """Move points of shape (n, 2) to another CRS. An unknown CRS is taken to be the other."""
    if source is None or target is None or source == target:
        return points
    x, y = transformer(source, target).transform(points[:, 0].copy(), points[:, 1].copy())
    return np.column_stack([x, y])


@lru_cache(maxsize=32)
def transformer(source: CRS, target: CRS) -> Transformer:
    """Return the transformation of x and y between two CRSs, which is slow to set up."""
    return Transformer.from_crs(source, target, always_xy=True)


@dataclass(frozen=True)
class Projection:
    """The CRS of the user's tables, and the plane in metres on which the work is done."""

    crs: CRS | None
    plane: CRS | None

    @classmethod
    def around(cls, points: Floats, crs: Any) -> Self:
        """Choose a plane: the network's own CRS if that is true to scale, else a local one."""
        if crs is None and _could_be_degrees(points):
            raise InputError(
                "No CRS was given, and the coordinates could be degrees. Give --crs (crs= in "
                "Python): EPSG:4326 for longitude and latitude, or 'metres' for a local plane."
            )
        source = parse_crs(crs)
        if source is None:
            return cls(None, None)
        if source.is_geographic:
            _check_degrees(points)
        degrees = reproject(points, source, source.geodetic_crs)
        _check_finite(points, degrees)
        if source.is_projected and _could_be_degrees(points) and _is_tiny(points):
            raise InputError(
                f"Coordinates such as {_show(points[0])} look like degrees, but the CRS "
                f"{source.name!r} is projected. Give EPSG:4326 for longitude and latitude, or "
                "'metres' for a local plane."
            )
        if source.is_projected and _is_true_to_scale(source, degrees):
            return cls(source, source)
        degrees = reproject(points, source, CRS("EPSG:4326"))
        plane = _local_plane(degrees)
        # One mistyped place must not pull the plane's centre away from the network.
        far = far_outside(reproject(points, source, plane), points)
        return cls(source, _local_plane(degrees[~far]) if far.any() else plane)

    def check_known(self, subject: str, other: CRS | None) -> None:
        """Refuse something in the `other` CRS if the sensors have none to match it with."""
        if self.crs is None and other is not None:
            raise InputError(
                f"{subject} in {other.name!r}, but the sensors' CRS is not given. "
                "Give it with --crs (crs= in Python)."
            )

    def to_metres(self, points: Floats) -> Floats:
        """Project points of shape (n, 2) from the tables' CRS onto the plane."""
        if self.crs is not None and self.crs.is_geographic:
            _check_degrees(points)
        metres = reproject(points, self.crs, self.plane)
        _check_finite(points, metres)
        return metres


def far_outside(xy: Floats, native: Floats) -> Mask:
    """Mark the places far outside their network, given in metres and in their own CRS: (n, 2).

    The network's radius holds four fifths of the places. (0, 0), which is often written for an
    unknown place, need only be a third as far.
    """
    if len(xy) < 4:
        return np.zeros(len(xy), dtype=bool)
    distance = np.hypot(*(xy - np.median(xy, axis=0)).T)
    limit = max(_FAR_RADII * np.quantile(distance, 0.8, method="lower"), _FAR_METRES)
    return distance > np.where(native.any(axis=1), limit, limit / 3)


def _local_plane(degrees: Floats) -> CRS:
    # The middle of the network is found on the circle, so that it may straddle 180 degrees.
    longitude = np.angle(np.exp(1j * np.radians(degrees[:, 0])).mean(), deg=True)
    latitude = degrees[:, 1].mean()
    return CRS(f"+proj=aeqd +lon_0={longitude:.2f} +lat_0={latitude:.2f} +datum=WGS84 +units=m")


def _is_true_to_scale(crs: CRS, degrees: Floats) -> bool:
    if crs.axis_info[0].unit_conversion_factor != 1:
        return False
    factors = Proj(crs).get_factors(*np.median(degrees, axis=0))
    scales = np.array([factors.tissot_semimajor, factors.tissot_semiminor])
    return bool((abs(scales - 1) <= _MOST_DISTORTION).all())


def _could_be_degrees(points: Floats) -> bool:
    return bool((abs(points) <= (360, 90)).all() or (abs(points) <= (90, 180)).all())


def _is_tiny(points: Floats) -> bool:
    """Whether the network would be a few metres across, yet not laid out in whole metres."""
    return bool(np.ptp(points, axis=0).max() < 30 and (points % 1 != 0).any())


def _check_degrees(points: Floats) -> None:
    wrong = (abs(points) > (360, 90)).any(axis=1)
    if not wrong.any():
        return
    if (abs(points) <= (90, 360)).all():
        cause = "x and y look swapped. Put longitude in x and latitude in y"
    else:
        cause = "They look like metres. Give the projected CRS that they are in (--crs)"
    raise InputError(
        f"The coordinates {_show(points[wrong][0])} are not a longitude and latitude. {cause}."
    )


def _check_finite(points: Floats, moved: Floats) -> None:
    if not np.isfinite(moved).all():
        wrong = ~np.isfinite(moved).all(axis=1)
        raise InputError(
            f"The coordinates {_show(points[wrong][0])} lie outside the area of their CRS. "
            "Check the CRS (--crs), and that x is east and y is north."
        )


def _show(point: Floats) -> str:
    return f"({point[0]:.10g}, {point[1]:.10g})"
