"""The estimators, one to a file, and the table of their names."""

from inspect import signature
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal, overload

from nfrx.errors import unknown
from nfrx.estimators.common.base import (
    Estimator,
    FullArrayEstimator,
    PathCount,
)
from nfrx.model.array import Array
from nfrx.model.region import Region

if TYPE_CHECKING:
    from nfrx.estimators.ml.clkl_ml import ClklMl
    from nfrx.estimators.ml.pilot_ml import PilotMl
    from nfrx.estimators.paper.clkl import Clkl
    from nfrx.estimators.paper.ls import LeastSquares
    from nfrx.estimators.paper.p_somp import PSomp

# Imported on demand, so that each pays only for its own libraries.
METHODS = {
    "clkl-ml": "nfrx.estimators.ml.clkl_ml:ClklMl",
    "pilot-ml": "nfrx.estimators.ml.pilot_ml:PilotMl",
    "clkl": "nfrx.estimators.paper.clkl:Clkl",
    "p-somp": "nfrx.estimators.paper.p_somp:PSomp",
    "dl-omp": "nfrx.estimators.paper.dl_omp:DlOmp",
    "music-tri": "nfrx.estimators.paper.music_tri:MusicTri",
    "dfrft-nomp": "nfrx.estimators.paper.dfrft_nomp:DfrftNomp",
    "bf-somp": "nfrx.estimators.paper.bf_somp:BfSomp",
    "ls": "nfrx.estimators.paper.ls:LeastSquares",
}
BASELINES = "p-somp", "dl-omp", "music-tri", "dfrft-nomp", "bf-somp", "ls"
FullArrayMethod = Literal["dl-omp", "music-tri", "dfrft-nomp", "bf-somp"]


def method_class(method: str) -> type[Estimator]:
    """The class behind a method's name."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    found: type[Estimator] = resolve_name(METHODS[method])
    return found


@overload
def make_estimator(
    method: Literal["clkl-ml"],
    array: Array,
    region: Region,
    paths: PathCount = 3,
    *,
    model_error_db: float = ...,
    gains: Literal["learn", "fixed"] = ...,
) -> "ClklMl": ...
@overload
def make_estimator(
    method: Literal["pilot-ml"],
    array: Array,
    region: Region,
    paths: PathCount = 3,
    *,
    phase: Literal["shared", "free"] = ...,
    model_error_db: float = ...,
    gains: Literal["learn", "fixed"] = ...,
) -> "PilotMl": ...
@overload
def make_estimator(
    method: Literal["clkl"],
    array: Array,
    region: Region,
    paths: int = 3,
    *,
    warm_start: bool = ...,
    multi_start: bool = ...,
    frozen_noise: bool = ...,
    scan: bool = ...,
) -> "Clkl": ...
@overload
def make_estimator(
    method: Literal["p-somp"], array: Array, region: Region, paths: int = 3
) -> "PSomp": ...
@overload
def make_estimator(
    method: Literal["ls"], array: Array, region: Region, paths: PathCount = 3
) -> "LeastSquares": ...
@overload
def make_estimator(
    method: FullArrayMethod, array: Array, region: Region, paths: PathCount = 3
) -> FullArrayEstimator: ...
def make_estimator(
    method: str, array: Array, region: Region, paths: PathCount = 3, **options: Any
) -> Estimator:
    """An estimator of `paths` paths in `region`. With "auto", the -ml methods and bf-somp count.

    clkl-ml and clkl offer `estimate(covariance, combiner, snapshots)`, pilot-ml offers
    `estimate_from_pilots(tones, combiner, offset_hz)`, and p-somp and ls offer both. The others
    need every element, and offer `estimate_from_array(samples, combiner)`. With gains="learn", the
    -ml methods fit the elements' gains too, and a `Tracker` keeps them from slot to slot.
    """
    estimator: Estimator = built(method, array, region, paths, options)
    return estimator


def built(
    method: str, array: Array, region: Region, paths: PathCount, options: dict[str, Any]
) -> Any:
    """`make_estimator`, for a name that is not known until the run."""
    cls = method_class(method)
    known = list(signature(cls).parameters)[3:]
    for option in options:
        if option not in known:
            raise unknown(f"{method} option", option, known)
    return cls(array, region, paths, **options)
