"""The three calls by which an estimator may be given a slot, whether it is ours or a user's."""

from typing import Protocol, runtime_checkable

from numpy.typing import ArrayLike

from nfrx.fit import Fit


@runtime_checkable
class FromCovariance(Protocol):
    def estimate(self, covariance: ArrayLike, combiner: ArrayLike, snapshots: int, /) -> Fit: ...


@runtime_checkable
class FromPilots(Protocol):
    def estimate_from_pilots(
        self, tones: ArrayLike, combiner: ArrayLike, offset_hz: ArrayLike, /
    ) -> Fit: ...


@runtime_checkable
class FromArray(Protocol):
    def estimate_from_array(self, samples: ArrayLike, combiner: ArrayLike, /) -> Fit: ...


AnyEstimator = FromCovariance | FromPilots | FromArray


def takes_looks(estimator: AnyEstimator) -> bool:
    """Whether it asks for the stack of a window's looks. A user's class need not say."""
    return bool(getattr(estimator, "takes_looks", False))


def name_of(estimator: object) -> str:
    """As reports give it. A user's class need not have one."""
    return str(getattr(estimator, "name", type(estimator).__name__))
