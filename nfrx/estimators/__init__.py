"""The estimators, one to a file, and the table of their names."""

from inspect import signature
from pkgutil import resolve_name
from typing import Any

from nfrx.errors import unknown
from nfrx.estimators.base import Estimator, PathCount
from nfrx.model.array import Array
from nfrx.model.region import Region

# Imported on demand, so that each pays only for its own libraries.
METHODS = {
    "clkl-ml": "nfrx.estimators.ml.clkl_ml:ClklMl",
    "clkl": "nfrx.estimators.paper.clkl:Clkl",
    "p-somp": "nfrx.estimators.paper.p_somp:PSomp",
    "dl-omp": "nfrx.estimators.paper.dl_omp:DlOmp",
    "music-tri": "nfrx.estimators.paper.music_tri:MusicTri",
    "dfrft-nomp": "nfrx.estimators.paper.dfrft_nomp:DfrftNomp",
    "bf-somp": "nfrx.estimators.paper.bf_somp:BfSomp",
}


def method_class(method: str) -> type[Estimator]:
    """The class behind a method's name."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    found: type[Estimator] = resolve_name(METHODS[method])
    return found


def make_estimator(
    method: str, array: Array, region: Region, paths: PathCount = 3, **options: Any
) -> Any:
    """An estimator of `paths` paths in `region`; "auto" lets clkl-ml and bf-somp count them.

    clkl-ml, clkl and p-somp offer `estimate(covariance, combiner, snapshots)`. The others need
    every element, and offer `estimate_from_array(samples, combiner)`.
    """
    cls = method_class(method)
    known = list(signature(cls).parameters)[3:]
    for option in options:
        if option not in known:
            raise unknown(f"{method} option", option, known)
    return cls(array, region, paths, **options)
