"""The three calls by which an estimator may be given a slot, whether it is ours or a user's."""

from collections.abc import Callable
from inspect import signature
from typing import Any, Protocol, TypeGuard, runtime_checkable

from numpy.typing import ArrayLike

from nfrx.fit import Fit
from nfrx.model.array import Array
from nfrx.model.region import Region
from nfrx.numeric import Complex

Answer = Fit | Complex  # the paths, or Ĥ itself


@runtime_checkable
class FromCovariance(Protocol):
    def estimate(self, covariance: ArrayLike, combiner: ArrayLike, snapshots: int, /) -> Answer: ...


@runtime_checkable
class FromPilots(Protocol):
    def estimate_from_pilots(
        self, tones: ArrayLike, combiner: ArrayLike, offset_hz: ArrayLike, /
    ) -> Answer: ...


@runtime_checkable
class FromArray(Protocol):
    def estimate_from_array(self, samples: ArrayLike, combiner: ArrayLike, /) -> Answer: ...


AnyEstimator = FromCovariance | FromPilots | FromArray


def wants_pilots(estimator: AnyEstimator, has_pilots: bool) -> TypeGuard[FromPilots]:
    """A method that offers both calls is given the pilots where there are any."""
    is_either = isinstance(estimator, FromCovariance)
    return isinstance(estimator, FromPilots) and (has_pilots or not is_either)


def takes_looks(estimator: AnyEstimator) -> bool:
    """Whether it asks for the stack of a window's looks. A user's class need not say."""
    return bool(getattr(estimator, "takes_looks", False))


def name_of(estimator: object) -> str:
    """As reports give it. A user's class need not have one."""
    return str(getattr(estimator, "name", type(estimator).__name__))


def made(maker: Callable[..., Any], array: Array, region: Region, paths: object) -> Any:
    """A user's method. A class that needs no geometry need have no __init__."""
    has_no_init = isinstance(maker, type) and not signature(maker).parameters
    return maker() if has_no_init else maker(array, region, paths)
