"""The hybrid combiner."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import Field

from nfrx.batch import Batch
from nfrx.blocks.facts import Facts, few_weights
from nfrx.blocks.geometry import ArraySettings
from nfrx.captures.tables.loading import load_weights
from nfrx.errors import InputError
from nfrx.limits import MAX_CHAINS
from nfrx.messages import Combined, Paths, Snapshots, Weights
from nfrx.model.combiner import (
    as_built,
    cycled,
    random_combiners,
    steered_combiner,
)
from nfrx.model.flaws import SHIFTER_STATES, as_shifted, digitised, gain_errors
from nfrx.numeric import Complex
from nfrx.stream.block import Block

FRONT_END_FLAWS = "shifter_error_db", "shifter_error_deg", "adc_bits"


class HybridCombiner(Block):
    """Y = WᴴX with phase-only weights. Samples that come with their weights pass unchanged."""

    changeable = "mode", "rf_chains", "phase_bits", *FRONT_END_FLAWS

    array: ArraySettings
    rf_chains: int = Field(
        8, ge=1, le=MAX_CHAINS, description="K; unset, it is every channel if there are fewer"
    )
    mode: Literal["fixed", "random", "steered"] = Field(
        "random", description="one random W, a new one each slot, or beams at the paths"
    )
    connection: Literal["full", "subarrays"] = Field(
        "full", description="each chain has every element, or its own run of them"
    )
    weights: Any = Field(
        None, description="W (M×K, or a stack that cycles) in place of a random one"
    )
    phase_bits: int | None = Field(None, ge=1, le=32, description="of the phase shifters")
    lag_slots: int = Field(
        4, ge=1, le=10_000, description="how late the paths come back, if steered"
    )
    shifter_error_db: float = Field(0.0, ge=0, le=40, description="of each state, as RMS")
    shifter_error_deg: float = Field(0.0, ge=0, le=360, description="of each state, as RMS")
    adc_bits: int | None = Field(None, ge=1, le=16, description="for each of I and Q")

    def process(
        self, snapshots: Batch[Snapshots], paths: list[Paths | None] | None = None
    ) -> tuple[Batch[Combined], Batch[Weights]]:
        slots, samples, used = snapshots.slots, snapshots.samples, snapshots.weights
        if used is None:
            used = chosen = self._choose(slots, self._chains, paths)
            samples = self._combined(samples, used)
        else:  # a real front end has combined already, and may be waiting for the next weights
            chosen = used if paths is None else self._choose(slots, samples.shape[1], paths)
        columns = {"offset_hz": snapshots.offset_hz, "sample_rate_hz": snapshots.sample_rate_hz}
        combined = Batch(Combined, slots, samples=samples, weights=used, **columns)
        return combined, Batch(Weights, slots, weights=chosen)

    def _combined(self, samples: Complex, weights: Complex) -> Complex:
        """With the front end's flaws, of which the receiver is not told."""
        if self.shifter_error_db or self.shifter_error_deg:
            weights = as_shifted(weights, self._shifter_errors)
        combined = weights.conj().mT @ samples
        return combined if self.adc_bits is None else digitised(combined, self.adc_bits)

    @cached_property
    def _shifter_errors(self) -> Complex:
        chains = self._chains if self._stack is None else self._stack.shape[2]
        shape, rng = (
            (self.array.built.elements, chains, SHIFTER_STATES),
            self.context.rng(0, "shifters"),
        )
        return gain_errors(rng, shape, self.shifter_error_db, self.shifter_error_deg)

    def _choose(self, slots: range, chains: int, paths: list[Paths | None] | None) -> Complex:
        if self._cycle is not None:
            return cycled(self._cycle, slots)
        return self._drawn(slots, chains, paths)

    def _drawn(self, slots: range, chains: int, paths: list[Paths | None] | None) -> Complex:
        array, rngs = self.array.built, (self.context.rng(slot, "combiner") for slot in slots)
        if paths is None:
            return self._wired(random_combiners(rngs, array.elements, chains))
        each = zip(rngs, paths, strict=True)
        return self._wired(
            np.array([steered_combiner(rng, array, chains, fit) for rng, fit in each])
        )

    def _wired(self, weights: Complex) -> Complex:
        return as_built(weights, self.connection == "subarrays", self.phase_bits)

    def start(self) -> None:
        self._forget("_cycle")  # a fixed W follows the run's seed, and so do the errors
        self._forget("_shifter_errors")

    def keeps_state(self, upstream: Facts) -> bool:
        return self.mode == "steered"

    def unused_inputs(self) -> set[str]:
        return set() if self.mode == "steered" else {"paths"}

    def lags(self) -> dict[str, int]:
        return {"paths": self.lag_slots}

    def check(self, upstream: Facts) -> Facts:
        given, elements = self.model_fields_set, self.array.built.elements
        if "lag_slots" in given and self.mode != "steered":
            raise InputError("combiner.lag_slots needs feedback; add --set combiner.mode=steered")
        if self._stack is not None and (self.mode == "steered" or upstream.get("combined")):
            raise InputError("combiner.weights cannot go with steering or source.weights; keep one")
        if self._stack is not None and self._stack.shape[1] != elements:
            raise InputError(
                f"combiner.weights has shape {self._stack.shape[1:]}, but the array has {elements} "
                "elements; weights are elements × chains"
            )
        unchosen = self._stack is not None or (upstream.get("combined") and self.mode != "steered")
        if "connection" in given and self.connection != "full" and unchosen:
            raise InputError("given weights are wired as they are; unset combiner.connection")
        flaws = [key for key in FRONT_END_FLAWS if getattr(self, key)]
        if flaws and upstream.get("combined"):
            raise InputError(
                f"combiner.{flaws[0]} emulates a front end, and these samples have passed a real "
                "one; unset it"
            )
        own = self._chains if self._stack is None else int(self._stack.shape[2])
        chains: int = upstream.get("chains", own)
        has_weights = self._stack is not None or "chains" in upstream
        if "rf_chains" in given and has_weights and chains != self.rf_chains:
            raise InputError(f"the weights have {chains} chains; unset combiner.rf_chains")
        if "rf_chains" in given and self.rf_chains > elements:
            chains = self.rf_chains
        if chains > elements:
            raise InputError(
                f"there are {elements} channels, fewer than the {chains} RF chains; lower "
                "combiner.rf_chains, or give source.weights if the channels are RF chains"
            )
        fixed = self.mode == "fixed" if self._stack is None else len(self._stack) == 1
        facts: Facts = {"chains": chains, "fixed_weights": upstream.get("fixed_weights", fixed)}
        facts |= {"subarrays": self.connection == "subarrays", "phase_bits": self.phase_bits}
        return facts | few_weights(self._stack)

    @cached_property
    def _chains(self) -> int:
        return min(self.rf_chains, self.array.built.elements)

    @cached_property
    def _stack(self) -> Complex | None:
        return None if self.weights is None else load_weights(self.weights, "combiner.weights")

    @cached_property
    def _cycle(self) -> Complex | None:
        """The weights that repeat, if any do."""
        if self._stack is not None:
            return np.ascontiguousarray(as_built(self._stack, False, self.phase_bits))
        return self._drawn(range(1), self._chains, None) if self.mode == "fixed" else None
