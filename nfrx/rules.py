"""The estimator's rules: the threshold of each decision, with its meaning and its origin.

They are data, so trying another value compiles nothing:

    with trying(lock_share=0.4):
        results = list(nfrx.receive(samples, settings))

Costs are in nats. A distance between two paths is the RMS difference of their phases over the
array. A measured figure is the loss without that rule, at 10 dB on 64 elements and 8 chains.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, cast

import numpy as np


@dataclass(frozen=True)
class KernelRules:
    """The rules that compiled code reads. Only a change to this list of names compiles it again."""

    # A descent ends once each path could gain less than this. One standard deviation of a
    # parameter is worth 0.5 nats, so it ends 0.8 or 0.3 deviations from its optimum.
    coarse: float = 0.3
    fine: float = 0.05
    # Two fits this close cannot be told apart: the odds are under 150 to 1.
    indistinct: float = 5.0
    # Paths this far apart are in different beams. The first null is at 1.8 rad.
    main_lobe_rad: float = 1.5
    # A candidate is a rival if it has this share of the best one's evidence. Lying off the grid
    # can cost it the rest.
    rival_share: float = 0.7
    # A candidate is refined if it promises this share of the penalty. Lying off the grids of
    # place, delay and Doppler can cost it the rest.
    promising: float = 0.5
    # A path that is worth fewer penalties than this can fit anywhere, so its rival is no news.
    needed: float = 4.0
    # R's signal subspace picks this many grid points. The whole view takes 1.6 times as long.
    shortlist: int = 256
    # A scan tries at most this many Dopplers, which covers every one in up to 32 slots.
    max_dopplers: int = 65

    # With more freedom than this, an echo's penalty is cut by up to `most_discount`. That gains
    # 0.8 dB in a blocked room.
    doubtful_freedom: float = 24.0
    most_discount: float = 4.0
    # The penalty on the signal's rank is this many times Akaike's, which by itself overcounts.
    rank_penalty: float = 1.2
    # A deviance this many deviations above its mean is a misfit. It is the 99.9% point.
    misfit_deviations: float = 3.09
    # A dispersion up to this is taken at its word. It is well past what chance gives.
    knee: float = 3.0
    # The prior variance of a path's gain, over all the power. It stops pairs of paths that cancel.
    echo_power: float = 4.0

    # A fit has predicted a look if it explains this share of what it explains of its own looks.
    lock_share: float = 0.5
    # A calm tracker searches once in this many slots. A faint path needs as many to show.
    search_every: int = 4
    # Error bars are made to hold out to this many deviations.
    bars: float = 3.0
    # A path is held at a bound if the cost would fall by this much beyond it: 3.5 deviations.
    pull: float = 6.0

    @cached_property
    def compiled(self) -> "KernelRules":
        """The same values as a NumPy record, whose fields a kernel reads by the same names."""
        names = [(field.name, np.dtype(cast(type, field.type))) for field in fields(KernelRules)]
        values = tuple(getattr(self, name) for name, _ in names)
        return cast(KernelRules, np.rec.array([values], names)[0])


@dataclass(frozen=True)
class Rules(KernelRules):
    """Every rule."""

    # ---- The search.

    # The grid's steps. A path that lies between its points loses at most a tenth of its power.
    direction_step_rad: float = 0.45
    curvature_step_rad: float = 0.39
    # The same step over one part of the array, where a path loses at most a fiftieth.
    pattern_step_rad: float = 0.25
    # Where that grid is past the limit, its steps are this many times as long. A path may then lose
    # two fifths of its power.
    coarse_steps: float = 2.0
    # With pilots, a grid whose atoms would have more entries than this (64 MB) is only screened,
    # and the best `shortlist` points get atoms. Screening costs as much as one chain of one look.
    most_atoms: int = 2**23
    # A scan of pilots tries this many of the residual's strongest delays.
    delays_tried: int = 6
    # This many of the strongest echoes are tried elsewhere. Trying all gains under 0.3 dB.
    relaxed_echoes: int = 4
    # With pilots, a search keeps this number, divided by the looks' chains, of hypotheses. With
    # half as many, twice as many looks fail.
    pilot_beam_rows: int = 64
    widest_pilot_beam: int = 8
    # The beam picks only this many paths. Later picks are too weak to mislead the others.
    beam_paths: int = 12
    # After those, one more path for each so many joins before all are refined. That halves the time
    # of a search for 48 paths, and 3GPP's channels lose nothing.
    paths_a_join: int = 6
    # In one slot, a search from nothing tries this many paths × chains × looks. A room's young
    # window then needs no second slot.
    search_work: int = 2000
    # A search for echoes keeps this number, divided by the fit's degrees of freedom, of
    # hypotheses. The first is for paths that are counted, and the second for a given count.
    counted_beam: int = 110
    given_beam: int = 200
    widest_beam: int = 24
    # A search goes on after this many additions in vain, since echoes may pay only together.
    least_patience: int = 3
    most_patience: int = 8
    rivals: int = 12
    # The steps of a descent. Three times as many gain under 0.1 dB.
    echo_steps: int = 8
    pilot_steps: int = 4
    # Echoes share at most this many waveforms, which bounds a fit's parameters.
    max_waveforms: int = 8

    # ---- Penalties and priors.

    pilot_power: float = 0.25
    # Each path pays ln(Q/20) for its pick among Q points. Noise then shows one in under 1% of
    # slots.
    points_per_peak: int = 20
    # With pilots, the first path pays this beside ln(cells), so noise passes in about exp(−5.7)
    # of scans. Later ones pay less by a step each, since among many paths one more is likely.
    first_pilot_penalty: float = 5.7
    pilot_penalty_step: float = 0.25
    least_pilot_penalty: float = 1.0
    # The prior deviation of an echo's 1/r, over the region's greatest.
    nearness: float = 0.3
    # Sources are spread evenly over a floor that is this many nearest ranges deep. Without that
    # prior, echoes that move lose 2.7 dB.
    floor_depth: int = 20
    # A flaw lies within this many delay cells of its path: the main lobe and the first sidelobes,
    # which hold 95% of the power.
    flaw_cells: int = 2

    # ---- Motion.

    # This much evidence frees a kind of rate. A still scene passes it in about 1% of slots.
    motion_evidence: float = 3.0
    # A walk's drift and chirp. They only centre the variances that are tried.
    walk_rad: float = 0.02
    chirp_rad: float = 1e-3
    # Looks that share W are merged within each of this many steps in time. A drift then loses
    # 0.4% of its evidence.
    time_steps: int = 16

    # ---- The tracker.

    # An automatic window holds this many chains × looks: two numbers for each of 64 elements.
    auto_chain_looks: int = 128
    # Up to this many, each slot is a large part of a window. A median remembers as many.
    few_slots: int = 4
    # This many predictions in a row are a lock. With one, CDL-C locks by luck, and its young
    # windows are ended.
    lock_slots: int = 2
    # A look with this many times the usual mismatch is a surprise. Chance gives that to 1% of
    # looks of 8 dimensions.
    surprise: float = 2.0
    # A prediction within this factor of the fit's own mismatch leaves a search under 1 dB to gain.
    settled: float = 1.25
    # Predictions are not used if each slot adds more than this share to the fit's error, which is
    # 1 dB. A walk adds 0.17, and ten times its speed 0.33.
    stale: float = 0.26
    # The births and the steps in one slot, which bound its work.
    births: int = 2
    tracking_steps: int = 4
    # A window with this many paths and no lock is given up. CDL-B gets there in four slots, and
    # CDL-A and CDL-C lock before.
    hopeless_paths: int = 32
    # After a pause this long, new attempts at a lock take under a tenth of the slots.
    longest_pause: int = 256
    # A faded path keeps its id for this many slots.
    coast_slots: int = 100
    # A track's speed is fitted to this many slots.
    memory_slots: int = 40

    # ---- The hardware.

    # The gains are learnt in parts of up to this many elements. A part's cost grows as its cube.
    elements_at_once: int = 256
    # The most of MacKay's steps in one lesson. The next lesson goes on from there.
    variance_steps: int = 6
    # The memory of the gains fades by 1/e once each element has been seen this many times. Their
    # error is then 15 dB below that of one window.
    gain_memory: float = 32
    # A memory that new looks contradict is cut to this share, as often as that helps.
    forgetting: float = 0.25
    # A flawed array has a lesson in one of this many slots, and any other is examined in one of
    # this many. The other model of amplitude is tried in one of this many lessons.
    learn_every: int = 2
    examine_every: int = 8
    amplitude_every: int = 16
    # An array is taken to be flawed once a trial gains this much for each element that is seen, and
    # at least this much in all. With less, the dense echoes of CDL-B and CDL-C pass for flaws.
    flaw_evidence: float = 1.5
    least_flaw_evidence: float = 15
    # A trial goes on for up to this many rounds, each with up to this many births. It fails if its
    # paths take up more than this share of the dimensions at one delay, and so explain anything.
    trial_rounds: int = 8
    trial_births: int = 8
    trial_crowding: float = 2 / 3
    # Trials that fail come at least once in this many lessons.
    longest_trial_wait: int = 16
    # The search grid is projected again once the gains have moved by this share of their power. A
    # path then loses as much, which is a fifth of what it may lose between the grid's points.
    regrid: float = 0.02
    # This share is added to each path's curvature, so that two which coincide can be eliminated.
    ridge: float = 1e-4
    # At least this share of the residual at a delay is unspent, however many paths are there.
    least_spare: float = 0.25

    # ---- The expected error.

    # A path is picked where the noise helps it, so it takes this many times the noise that its
    # parameters alone would.
    noise_taken: float = 1.5
    # Real shifters misplace up to this share of the power: 1 dB and 10°. What seems to be more is
    # mostly echoes.
    usual_shifters: float = 0.04

    # ---- The Wiener filter.

    # Its directions are this far apart, which is two to a beamwidth.
    spectrum_step_rad: float = 0.9
    # Single elements begin with this share of its spectrum. Directions cannot draw uneven gains.
    element_share: float = 0.2
    # Every direction keeps this share of the mean spectrum, so that it can grow again.
    white_share: float = 1e-3
    # It holds looks until each element has been seen this many times, or `auto_chain_looks`.
    filter_repeats: int = 4
    # A new look's power may lie at any delay, with this share of the mean.
    profile_floor: float = 0.01
    # In each slot: the steps that align the looks, and those on the taps' powers and the noise.
    alignment_steps: int = 3
    power_steps: int = 8
    # It is not run while the paths expect under this share of the least error that it could have.
    filter_margin: float = 0.5
    # The blend weights each estimate by its expected error to minus this power. Independent errors
    # would call for 1, but both come from the same noise, so the better one deserves more.
    blend_power: float = 3

    # ---- The holdout.

    # A run begins with this many tries, whose mean is good to about 1 dB. It begins with fewer
    # where a try costs much beside a slot, as on a grid of `many_points`.
    first_tries: int = 48
    fewer_first_tries: int = 8
    many_points: int = 10_000
    # The tries then thin out, to one in this many slots.
    rarest: int = 128
    # A try counts as at most this many times the power, or one would outweigh fifty good ones.
    worst_try: float = 2.5

    # ---- Reports and doubts.

    # A path with this share of the strongest one's power is strong. It is the default model error.
    strong: float = 0.1
    # A path below this share is faint. At 40 dB, such paths put 79% of right fits in doubt.
    faint: float = 0.01
    # A fit that random gains would give more often than this is in doubt.
    by_chance: float = 0.01
    # Magnitudes are flat if their ripple holds less than this share of what the strongest path
    # leaves. Real echoes put about half of that into ripple.
    flat: float = 0.02
    # Phase errors of 27° RMS leave this share of the paths' power, so more is suspect.
    most_flawed: float = 0.25
    # A holdout above this is in doubt. A right path among measured echoes gives 0.4 to 0.6.
    unforeseen: float = 0.8
    # The grid has this many points for each place that can be told apart.
    grid_oversampling: int = 4
    # Behind more random chains than this, one look at a line of 64 has an alias once in 10⁵.
    few_chains: int = 4
    # An alias is a doubt for a path with this share of the strongest one's power. With all strong
    # paths, the echoes of a measured room put a third of the right slots in doubt.
    aliased: float = 0.5
    # One chain shows only a power in each look, and fewer powers than this place nothing.
    min_powers: int = 8
    # A drift of three of its own deviations may pass unseen, and leaves a mean 3·√3 deviations
    # behind. Three bars that are this much wider cover that lag, and two deviations of noise.
    unseen_drift: float = 2.5
    # Eigenvalues that each fall by this factor show no noise, which gives about 1.2.
    steep: float = 4
    steep_in_four: float = 10
    # Nor do the last three, if each falls by the first factor, and together they are past
    # Marchenko and Pastur's spread by the second.
    falling: float = 1.3
    past_noise: float = 1.5
    # With no noise to judge by, fewer chains than this misplace the back wall's echo.
    min_loaded_chains: int = 6
    # A second, wider grid is cheap up to this size: 128 elements, or a panel of 24 × 24.
    wider_up_to_rad3: float = 16_000

    # ---- Paths that draw one source.

    # They agree to within this in one domain, which leaves 96% of their overlap. In the other they
    # lie within a resolution cell: the first null of an even aperture is at π/√3.
    alike_rad: float = 0.2
    side_by_side_rad: float = 1.8
    # By a scatterer that lies half-way to the source and 45° aside, a path is this share longer.
    least_detour: float = 0.4
    # Two paths are echoes from this squared correlation of their waveforms. It was chosen.
    echo_correlation: float = 0.8


_IN_FORCE = ContextVar("rules", default=Rules())  # noqa: B039


def rules_in_force() -> Rules:
    """Those that an estimator takes when it is made."""
    return _IN_FORCE.get()


@contextmanager
def trying(**values: Any) -> Iterator[None]:
    """Give these values to the estimators that this thread makes meanwhile."""
    token = _IN_FORCE.set(replace(rules_in_force(), **values))
    try:
        yield
    finally:
        _IN_FORCE.reset(token)
