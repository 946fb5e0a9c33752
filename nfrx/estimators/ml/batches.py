"""clkl-ml's tracker for batches of slots that have one narrow look each."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from nfrx.errors import InputError
from nfrx.estimators.ml.change import Windows
from nfrx.estimators.ml.clkl_ml import ClklMl, fresh_effort
from nfrx.estimators.ml.looks import Band, Look, Looks, eigenvalues_of
from nfrx.estimators.ml.pools import LookT, Slot
from nfrx.estimators.ml.tracker import Tracker
from nfrx.estimators.ml.window import Window, tracking_effort
from nfrx.fit import Fit
from nfrx.kernels.covariances import Stack
from nfrx.kernels.fitting import Series
from nfrx.kernels.solution import Solution
from nfrx.model.scene import Scene
from nfrx.model.whitening import Whitener
from nfrx.numeric import Complex, energy

Columns = dict[str, Any]  # the fields of some fits, each with an entry for every slot


class WhitenedSlots:
    """A batch of looks at the carrier, as the kernel takes them."""

    def __init__(
        self,
        estimator: ClklMl,
        whiten: Whitener,
        covariance: Complex,
        weights: Complex,
        snapshots: list[float],
    ) -> None:
        power = covariance.diagonal(axis1=1, axis2=2).real
        (transform, self.sensing), chains = whiten.each(weights, power)
        white = transform @ covariance @ transform.conj().mT
        values, width = eigenvalues_of(white), white.shape[1]
        is_whole = (chains == width) & (power.sum(axis=1) > 1e-290)
        lacks_noise = list(map(estimator.lacks_noise, values.tolist(), snapshots))
        # A regular slot has every chain alive, and needs no diagonal loading.
        self.is_regular: list[bool] = (is_whole & ~np.array(lacks_noise)).tolist()
        self._stack = Stack(
            np.stack([self.sensing.real, self.sensing.imag], axis=1),
            np.array([estimator.space.wavenumber]),
            white,
            values,
            np.array(snapshots, np.float64),
            np.array([width]),
        )

    def stack(self, part: slice) -> Stack:
        sensing, wavenumber, white, values, snapshots, chains = self._stack
        own = sensing if len(sensing) == 1 else sensing[part]
        return Stack(own, wavenumber, white[part], values[part], snapshots[part], chains)


class BatchTracker(Tracker):
    """While slots are fitted alone and need no checks, one compiled loop takes them in turn.

    Any other slot goes to `follow`. The two ways give the same fit, to the last digit.
    """

    _estimator: ClklMl
    _windows: Windows[Look, Looks]

    def __init__(self, estimator: ClklMl, refit_slots: int = 1) -> None:
        super().__init__(estimator, refit_slots=refit_slots)
        array = estimator.array
        self._whiten, self._band = Whitener(array), Band(array.carrier_hz, array.carrier_hz)
        self._plain: Solution | None = None  # the last slot's fit, if the loop may go on from it
        # That slot's number, R, W and N, if the loop took it, and so no window holds it yet.
        self._unheld: tuple[int, Complex, Complex, float] | None = None

    def follow_each(
        self, slots: range, covariance: Complex, weights: Complex, snapshots: list[float]
    ) -> Iterator[tuple[range, Fit | Columns]]:
        """The fits at these slots, in order, from each one's raw R and W."""
        if not energy(covariance) < math.inf:
            raise InputError("the covariance holds NaN or infinite values")
        whitened, index = None, 0
        while index < len(slots):
            stop = index + self._alone_among(slots[index:], weights.shape[2])
            if stop > index:
                whitened = whitened or WhitenedSlots(
                    self._estimator, self._whiten, covariance, weights, snapshots
                )
                stop = index + [*whitened.is_regular[index:stop], False].index(False)
            if whitened and stop > index:
                series, taken = self._run_series(slots[index], whitened, slice(index, stop))
                yield from self._columns(slots[index : index + taken], series)
                index += taken
                if taken:
                    last = index - 1
                    self._unheld = slots[last], covariance[last], weights[last], snapshots[last]
                if index == len(slots):
                    return
            slot = self._slot_of(slots[index], covariance[index], weights[index], snapshots[index])
            yield slots[index : index + 1], self._follow_narrow(slot)
            index += 1

    def follow(self, slot: Slot[LookT]) -> Fit:
        if self._unheld and self._plain:
            last = self._slot_of(*self._unheld)
            pool = self._estimator.pool([last])
            self._windows = [Window(self._estimator, last, pool, self._plain)]
        self._unheld = self._plain = None
        return super().follow(slot)

    def _follow_narrow(self, slot: Slot[Look]) -> Fit:
        fit = self.follow(slot)
        if len(self._windows) == fit.looks == len(slot.looks) == 1:
            found, look = self._windows[0].found, slot.looks[0]
            is_whole = look.combiner.chains == len(look.stack.covariance[0])
            is_routine = self._estimator.needs_no_checks(self._windows[0].pool, found)
            is_odd = fit.weak_paths or self._predicts_badly
            self._plain = found if is_whole and is_routine and not is_odd else None
        return fit

    def _slot_of(self, number: int, raw: Complex, weights: Complex, snapshots: float) -> Slot[Look]:
        return Slot(number, self._estimator.look(raw, weights, snapshots, self._band))

    def _alone_among(self, slots: range, chains: int) -> int:
        """How many slots, from the first on, are to be fitted alone and need no holdout."""
        if self._plain is None or len(self._plain.errors) != chains:
            return 0
        if self.window != 1:
            paused = self._changes.paused_until - slots.start if self.window == "auto" else 0
            slots = slots[: max(paused, 0)]
        due = filter(self._holdout.is_due, slots) if self._holdout else iter(())
        return next(due, slots.stop) - slots.start

    def _run_series(
        self, first_slot: int, whitened: WhitenedSlots, part: slice
    ) -> tuple[Series, int]:
        """Run the loop over a part of a batch. It says how many slots it took."""
        estimator, last, pool = self._estimator, self._plain, self._windows[0].pool
        assert last is not None
        is_tracked, search_grid = self.window == 1 and bool(self.association), pool.data.search_grid
        how = {
            "first_slot": first_slot,
            "is_tracked": is_tracked,
            "is_paused": self.window != 1,
            "explained": 1 - sum(last.errors.tolist()) / len(last.errors),
            "model_error": estimator.model_error * (estimator.paths == "auto"),
        }
        grid, gains = pool.data.grid(estimator.hardware.gains), estimator.hardware.gains
        sensing = whitened.sensing[part if len(whitened.sensing) > 1 else slice(1)]
        sensing = sensing if gains is None else sensing * gains
        if len(whitened.sensing) > 1 or part.stop - part.start == 1:
            how["sensing"] = search_grid.in_order(sensing)
            how["factors"] = search_grid.factors(self._band.centre_hz)
        else:
            atoms = search_grid.project(sensing[0], self._band.centre_hz)
            grid = grid._replace(atoms=atoms)
        series, rules = Series.of(part.stop - part.start, pool.most, **how), estimator.rules
        effort = tracking_effort(pool, last, rules) if is_tracked else fresh_effort(pool, rules)
        looks = whitened.stack(part), np.zeros(1), 1.0, 1  # each is one look, at time 0
        taken, self._plain = estimator.run_kernel(pool.data, looks, grid, effort, last, series)
        return series, taken

    def _columns(self, slots: range, series: Series) -> Iterator[tuple[range, Columns]]:
        """The loop's figures, for each stretch of slots that have as many paths."""
        first = 0
        for count, alike in groupby(series.counts[: len(slots)].tolist()):
            part = slice(first, first := first + len(list(alike)))
            columns = self._estimator.named(series.figures[part, :, :count].swapaxes(0, 1))
            if self.association:
                places = Scene(**{key: columns[key] for key in columns.keys() & Scene._fields})
                columns["id"] = self.association.assign(places)
            columns |= {"noise_power": series.noise_power[part], "path_error": 0.0}
            yield slots[part], columns | self._estimator.of_hardware()
