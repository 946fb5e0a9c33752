"""The estimator's rules: the threshold of each decision, with its meaning and its origin.

They are data, so trying another value compiles nothing:

    with trying(lock_share=0.4):
        results = list(nfrx.receive(samples, settings))

Costs are in nats. A distance between two paths is the RMS difference of their phases over the
array. A name in quotes is a scene of `nfrx ablate`, which takes each rule out in turn, and the
figure beside it is that study's.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from nfrx.numeric import FIRST_NULL_RAD


@dataclass(frozen=True)
class KernelRules:
    """The rules that compiled code reads. Only a change to this list of names compiles it again."""

    # A descent ends once each path could lower the cost by less than this. One standard deviation
    # of a parameter is worth 0.5 nats, so a hypothesis ends 0.8 deviations from its optimum.
    coarse: float = 0.3
    # The last descent of a search goes on to 0.3 deviations.
    fine: float = 0.05
    # An iteration takes at most this many steps where a later one will go on from its result. With
    # one step, "shaped source" loses 3.0 dB.
    steps: int = 4
    # Two fits whose costs are this close cannot be told apart, since the odds are under 150 to 1.
    # From there on, Kass and Raftery (1995) call the evidence very strong.
    indistinct: float = 5.0
    # Chance is taken to reach this many standard deviations, which it passes once in 740 tries.
    # Error bars are made to hold out to as many.
    bars: float = 3.0
    # Paths this far apart are in different beams. At that distance their patterns share under 4% of
    # their power, and the first null is at 1.8 rad.
    main_lobe_rad: float = 1.5
    # A grid point competes with the best one if it has this share of the best one's evidence. Lying
    # between the grid's points can cost it the rest. Without it, "three chains" loses 7.2 dB.
    rival_share: float = 0.7
    # A path that lowers the cost by fewer penalties than this could fit anywhere, so another place
    # that fits as well raises no doubt. Without it, 29% more of the slots of "faint sources" have a
    # false doubt.
    needed: float = 4.0
    # On a large grid, a cheap test picks this many points, and only those are tried in full.
    # Without it, "new sources" takes 1.2 times as long.
    shortlist: int = 256
    # A scan tries at most this many Dopplers. With two to a cell, that is all of them in 32 slots.
    max_dopplers: int = 65

    # The penalty on an echo is cut where the looks have more degrees of freedom than this, and is
    # raised where they have fewer. It changes by `echo_discount` for each factor of e. Without it,
    # "room" loses 1.4 dB.
    doubtful_freedom: float = 24.0
    # That factor counts only once, so this is also the most by which the penalty changes. Without
    # it, "new sources, gains" loses 0.4 dB.
    echo_discount: float = 3.5
    # The penalty on the signal's rank is this many times Akaike's, which by itself overcounts. With
    # Akaike's, "new echoes" loses 0.7 dB over 50 trials.
    rank_penalty: float = 1.2
    # A deviance counts in full up to this many times what chance gives, and beyond that as its
    # logarithm. Without it, "reverberant" loses 15 dB.
    knee: float = 3.0
    # The prior variance of an echo's gain is this many times the whole power. It keeps two echoes
    # from growing large and cancelling each other. Without it, "three given echoes" loses 1.6 dB.
    echo_power: float = 4.0

    # A fit has predicted a new look if it explains this share of what it explains of its own looks.
    # That is half-way between a right fit and an unrelated one.
    lock_share: float = 0.5
    # A calm tracker looks for a new path in one of this many slots, and only refines in the others.
    # Without it, "run, unknown symbols" takes 1.2 times as long.
    search_every: int = 4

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

    # The grid's points are this far apart, in direction and in curvature. A path that lies half-way
    # between them in both loses 2·(0.45/2)², or a tenth, of its power.
    grid_step_rad: float = 0.45
    # Points share a pattern over one part of the array if they are this close there. A path then
    # loses at most (0.25/2)², or a sixtieth, of its power.
    pattern_step_rad: float = 0.25
    # With pilots, a grid is only screened if its atoms would have more entries than this (64 MB).
    most_atoms: int = 2**23
    # A search of the whole view is costly past this volume of phase, which is that of 128 elements
    # in a line, or of a panel of 24 × 24.
    large_rad3: float = 16_000
    # A scan of pilots tries this many of the residual's strongest delays. With one, "gains" loses
    # 1.0 dB.
    delays_tried: int = 6
    # A search of pilots keeps this number, divided by the chains of all its looks, of hypotheses.
    # With one, "new pilots" loses 1.4 dB over 20 trials.
    pilot_beam: int = 64
    # Those hypotheses grow side by side up to this many paths. Later paths are too weak to mislead.
    # Without it, 7% more of the slots of "200 paths" have a false doubt.
    beam_paths: int = 12
    # After that, a fit of d paths takes on d divided by this number before all are refined again. A
    # descent costs d³, so all of them together cost under three times the last.
    paths_a_join: int = 6
    # In one slot, a search from nothing tries at most this many paths × chains × looks. It goes on
    # in the next slot. The worst slot of `nfrx bench --against` grows with it.
    search_work: int = 2000
    # A search for echoes keeps this number, divided by the fit's degrees of freedom, of hypotheses.
    # With one, "new echoes" loses 7.4 dB.
    echo_beam: int = 110
    # This number takes its place where the count of echoes is given, since no wrong one can then be
    # pruned, and no missing one added. Without it, "three given echoes" loses 1.6 dB.
    given_beam: int = 200
    # Each hypothesis about echoes takes up to this many steps, since an echo starts with no gain.
    # With `steps` alone, "three given echoes" loses 2.3 dB.
    echo_steps: int = 8
    # A search goes on after this many additions in vain, since paths may pay only together. Without
    # it, "new echoes" loses 9.2 dB.
    patience: int = 3
    # A search for echoes makes one such addition for each so many degrees of freedom, and at most
    # as many. Without it, "room" loses 0.2 dB over 30 trials.
    echo_patience: int = 8
    # A lone path is tried at this many places, since behind few chains many sidelobes fit as well.
    # With two, "three chains" loses 4.9 dB.
    lone_places: int = 12
    # An iteration that has to converge is given up after this many steps. It only bounds the work,
    # since a descent ends sooner by its tolerance.
    most_steps: int = 40
    # Echoes share at most this many waveforms. With the limit on paths, that bounds the size of the
    # normal equations. With one, 3% more of the slots of "new sources, gains" have a false doubt.
    max_waveforms: int = 8

    # ---- Penalties and priors.

    # With pilots, the prior variance of a path's gain is this share of the whole power. Without it,
    # 12% more of the slots of "two chains, any gains" have a false doubt.
    pilot_power: float = 0.25
    # With pilots, the first path pays this margin beside ln(cells), so noise passes for a path in
    # about exp(−6), or one in 400, of scans.
    pilot_penalty: float = 6
    # The prior deviation of an echo's 1/r is this share of the greatest in the region. Without it,
    # "three given echoes" loses 2.5 dB.
    nearness: float = 0.3
    # Sources are taken to be spread evenly over a floor that is this many nearest ranges deep.
    # Without it, "run" loses 0.8 dB.
    floor_depth: int = 20
    # A flaw lies within this many delay cells of its path. That is the main lobe and the first
    # sidelobes, which hold 95% of the power.
    flaw_cells: int = 2

    # ---- Motion.

    # A kind of rate is set free once it has this much evidence, which is odds of 20 to 1.
    motion_evidence: float = 3.0
    # Looks that share W are merged within each of this many steps in time. A drift then loses
    # 1/16², or 0.4%, of its evidence.
    time_steps: int = 16

    # ---- The tracker.

    # An automatic window holds this many chains × looks: two numbers for each of 64 elements.
    auto_chain_looks: int = 128
    # A window of up to this many slots is young, since each slot is a large part of it. Running
    # means and medians remember as many. With two, "reverberant" loses 0.1 dB.
    few_slots: int = 4
    # This many good predictions in a row are a lock. One alone may be luck. With one, "new sources,
    # gains" loses 3.6 dB.
    lock_slots: int = 2
    # A look is a surprise if it is missed by this many times the usual mismatch. Chance does that
    # to 1% of looks of 8 dimensions.
    surprise: float = 2.0
    # A prediction within this factor of the fit's own mismatch leaves a search under 1 dB to gain.
    settled: float = 1.25
    # A prediction's error may grow by this share for each slot that `refit_slots` allows. It grows
    # by a little less at a walk, and by twice as much at 15 m/s.
    stale: float = 0.26
    # At most this many paths are born in one slot, which bounds its work. With one, "jump" loses
    # 0.4 dB.
    births: int = 2
    # A window that has this many paths and has never locked is given up. Each path needs two
    # complex numbers, so these take all that 64 elements can show at one delay.
    hopeless_paths: int = 32
    # A costly attempt is put off by at most this many slots, which is 16 automatic windows. New
    # attempts at a lock then take under a tenth of the slots.
    longest_pause: int = 256
    # A track's speed is fitted to this many slots, and a faded path keeps its id for as many. A
    # step of one slot is then known to √(12/64³), or 0.7%, of the error in one place.
    track_slots: int = 64

    # ---- The hardware.

    # The gains are learnt in parts of up to this many elements, since a part's cost grows as the
    # cube of its size. The normal equations of one part then take 2 MB.
    elements_at_once: int = 256
    # The memory of the gains fades by 1/e once each element has been seen this many times. Their
    # error is then 15 dB below that of one window.
    gain_memory: float = 32
    # A flawed array has a lesson in one of this many slots. That halves what learning costs. With a
    # lesson in each, the expected NMSE of "gains" is 0.3 dB further off.
    learn_every: int = 2
    # Any other array is examined in one of this many slots. The other model of amplitude is tried
    # in one of this many lessons. Without it, "walk" takes 1.5 times as long.
    examine_every: int = 8
    # An array counts as flawed once a trial gains this much for each element that its looks show.
    # With less, dense echoes pass for flaws. Without it, "run, unknown symbols" takes 1.2 times as
    # long.
    flaw_evidence: float = 1.5
    # A trial must also gain this much in all, which is three times `indistinct`.
    least_flaw_evidence: float = 15
    # A trial fails if its paths take up more than this share of the dimensions at one delay, since
    # so many paths would explain anything. It is given up at once, and without that a still user
    # on KU Leuven's measured panel takes nearly three times as long.
    trial_crowding: float = 2 / 3
    # Real phase shifters misplace up to this share of the power, which is 1 dB and 10° RMS. What
    # seems to be more is mostly echoes, and counts towards the expected error.
    usual_shifters: float = 0.04

    # ---- The Wiener filter.

    # Every direction and every delay keeps this share of the mean power, so that it can grow again.
    # Without it, "reverberant" loses 0.05 dB.
    white_share: float = 1e-3
    # It holds looks until each element has been seen this many times, or up to `auto_chain_looks`.
    # Without it, "reverberant" loses 0.7 dB.
    filter_repeats: int = 4
    # In each slot, it takes this many steps to align its looks. With none, "two chains, any gains"
    # loses 15 dB.
    alignment_steps: int = 3
    # It also takes this many steps on the taps' powers and the noise. With none, "reverberant"
    # loses 5.0 dB.
    power_steps: int = 8
    # It is not run while the paths expect under this share of the least error that it could have.
    # Its weight in the blend would then be under a ninth.
    filter_margin: float = 0.5
    # The blend weights each estimate by its expected error to minus this power. Independent errors
    # would call for 1, but both come from the same noise, so the better one deserves more. With 1,
    # "200 paths" loses 0.5 dB.
    blend_power: float = 3

    # ---- The holdout.

    # A run begins with this many tries in a row, and then thins them out. One try varies by about
    # its own mean, so the mean of these is good to 1/√48, or 0.6 dB. They also feed the expected
    # error, by which a wrong fit is shrunk towards zero.
    first_tries: int = 48
    # Where a try costs much beside a slot, it begins with this many, which are good to 1.3 dB.
    costly_tries: int = 8

    # ---- Reports and doubts.

    # A path with this share of the strongest one's power is strong. It is the default model error.
    # Without it, 50% more of the slots of "four antennas" have a false doubt.
    strong: float = 0.1
    # A path below this share is faint, and is not counted when paths crowd at one delay. Its error
    # is 20 dB below the channel, whatever its place.
    faint: float = 0.01
    # A fit is in doubt if random gains would give as good a one more often than this. Without it,
    # 27% more of the slots of "too near" are wrong with no doubt.
    by_chance: float = 0.01
    # Magnitudes are flat if their ripple holds less than this share of what the strongest path
    # leaves. Echoes put half of what they add into the ripple, and errors of phase put none there.
    flat: float = 0.02
    # Phase errors of 27° RMS leave this share of the paths' power unexplained. More is suspect.
    most_flawed: float = 0.25
    # A fit is in doubt if its predictions miss more than this share of the power. They are then
    # within 1 dB of a guess of zero.
    unforeseen: float = 0.8
    # Up to this many chains are few. Behind K random chains, a direction passes for another with
    # the chance 0.015^(K − 1), so with more, a line of 64 has an alias in under one look in 10⁵.
    few_chains: int = 4
    # One chain shows only a power in each look. A path and the noise are four unknowns, and it
    # takes twice as many powers to place that path.
    min_powers: int = 8
    # A drift of three of its own deviations may pass unseen, and leaves a mean 3·√3 deviations
    # behind. Three bars that are this much wider cover that lag, and two deviations of noise.
    unseen_drift: float = 2.5

    # ---- Looks that show no noise, such as gated echoes, or CSI that a radio has smoothed.

    # A look shows no noise if each of its lesser eigenvalues falls by this factor. Those of noise
    # fall by about 1.2 each, in 8 chains and 64 snapshots.
    steep: float = 4
    # In `few_chains`, paths could fall like that, so every eigenvalue must fall by this factor.
    steep_in_few: float = 10
    # In many chains, it is enough that the last three each fall by more than noise does.
    falling: float = 1.3
    # Together they must then fall by this many times the whole spread of the noise's eigenvalues.
    # Without it, "no noise" takes 2.3 times as long.
    past_noise: float = 1.5
    # Such a look is given white noise of this many times the model error, so that flaws drown.
    # Without it, "no noise" loses 1.1 dB, and takes 19 times as long.
    loading: float = 3
    # With no noise to judge a fit by, fewer chains than this are in doubt. Four place only half of
    # the ultrasound echoes of `nfrx reproduce measured`.
    min_loaded_chains: int = 6

    # ---- Paths that draw one source.

    # Such paths agree to within this in one domain, which leaves 96% of their overlap. In the other
    # domain, they lie within a resolution cell.
    alike_rad: float = 0.2
    # By a scatterer that lies half-way to the source and 45° aside, a path is this share longer.
    least_detour: float = 0.4

    @property
    def points_per_beam(self) -> float:
        """The grid's points along one axis, for each place that can be told apart there."""
        return FIRST_NULL_RAD / self.grid_step_rad


_IN_FORCE = ContextVar("rules", default=Rules())  # noqa: B039


def rules_in_force() -> Rules:
    """The rules that an estimator takes when it is made."""
    return _IN_FORCE.get()


@contextmanager
def in_force(rules: Rules) -> Iterator[None]:
    """Give these rules to the estimators that this thread makes meanwhile."""
    token = _IN_FORCE.set(rules)
    try:
        yield
    finally:
        _IN_FORCE.reset(token)


def trying(**values: Any) -> AbstractContextManager[None]:
    """As `in_force`, for the present rules with these values changed."""
    return in_force(replace(rules_in_force(), **values))
