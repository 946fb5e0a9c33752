"""Every threshold of the estimator, with its meaning and its origin.

Costs are in nats. Distances between paths are the RMS difference of their phases over the array.
A measured figure is the loss without that rule, at 10 dB on 64 elements and 8 chains.
"""

# The search. One standard deviation of a parameter is worth 0.5 nats.
COARSE, FINE = 0.3, 0.05  # for each path: a descent ends 0.8 or 0.3 deviations from its optimum
INDISTINCT = 5.0  # two fits this close cannot be told apart: the odds are under 150 to 1
MAIN_LOBE_RAD = 1.5  # paths this far apart are in different beams; the first null is at 1.8
DIRECTION_STEP_RAD, CURVATURE_STEP_RAD = 0.45, 0.39  # of the grid: a path loses at most a tenth
PATTERN_STEP_RAD = 0.25  # the same, over one part of the array: at most a fiftieth
RIVAL_SHARE = 0.7  # of the best candidate's evidence; the grid and its patterns can cost the rest
PROMISING = 0.5  # of the penalty; the same losses, with those of the delay and Doppler grids
NEEDED = 4.0  # penalties: a path worth less than this can fit anywhere, so a rival is no news
SHORTLIST = 256  # points that R's subspace picks; or the whole view takes 1.6 times as long
MAX_DOPPLERS = 65  # in a scan, which covers every Doppler in up to 32 slots
DELAYS_TRIED = 6  # the residual's strongest, in a scan of pilots
RELAXED_ECHOES = 4  # the strongest; trying all of them gains under 0.3 dB in a room

# Numerical guards and starting values. They were chosen, and not measured.
AT_FLOOR = 1.01  # times FLOOR: a power that was clipped to it, give or take rounding
NOISE_FALL = 0.6  # a guess at the noise after one more path, where no eigenvalue is left to tell
DAMPING_RISE, LEAST_RETRY_DAMPING = 10, 0.03  # after a failed step; the factor is Marquardt's
LEAST_NOISE_DIMENSIONS = 0.01  # with fewer, paths have used them all, and their mean is 0/0
SHARE_POLE = 1.3  # s/(1 − s/pole) stands for −ln(1 − s); past 1, so a perfect fit stays finite

# Hypotheses side by side. The fewer dimensions, the more often the best point is a sidelobe.
PILOT_BEAM_ROWS, WIDEST_PILOT_BEAM = 64, 8  # with half the width, twice as many looks fail
COUNTED_BEAM, GIVEN_BEAM, WIDEST_BEAM = 110, 200, 24  # over the freedom; one look has 8
LEAST_PATIENCE, MOST_PATIENCE = 3, 8  # additions in vain; echoes may pay only together
SPARE, RIVALS = 3.5, 12  # with fewer dimensions to spare, one path is tried in so many places
ECHO_STEPS, PILOT_STEPS = 8, 4  # of a descent; three times as many gain under 0.1 dB
MAX_WAVEFORMS = 8  # that echoes may share, which bounds a fit's parameters

# Penalties and priors.
POINTS_PER_PEAK = 20  # ln(Q/20) for each path: noise then shows one in under 1% of slots
FIRST_PILOT_PENALTY = 5.7  # beside ln(cells): noise then passes in about exp(−5.7) of scans
PILOT_PENALTY_STEP, LEAST_PILOT_PENALTY = 0.25, 1.0  # among many paths, one more is likely
DOUBTFUL_FREEDOM, MOST_DISCOUNT = 24, 4.0  # with more, echoes are cheaper: 0.8 dB in a blocked room
RANK_PENALTY = 1.2  # times Akaike's, which by itself overcounts
MISFIT_DEVIATIONS = 3.09  # the 99.9% point
KNEE = 3.0  # a dispersion up to this is taken at its word; it is well past what chance gives
ECHO_POWER, PILOT_POWER = 4.0, 0.25  # a gain's prior, over all the power; it stops cancelling pairs
NEARNESS = 0.3  # the deviation of an echo's 1/r, over the region's greatest
FLOOR_DEPTH = 20  # in nearest ranges; without this prior, 2.7 dB for echoes that move
FLOOR = 1e-8  # under every power, over R's mean eigenvalue: single precision resolves no less
PILOT_FLOOR = 1e-6  # of the pilots' power; under it, the error is the interpolation's

# Motion.
MOTION_EVIDENCE = 3.0  # frees a kind of rate; a still scene passes it in about 1% of slots
WALK_RAD, CHIRP_RAD = 0.02, 1e-3  # a walk's drift and chirp; they only centre the variances tried
TIME_STEPS = 16  # looks that share W are merged within one; a drift then loses 0.4% of its evidence

# The tracker.
AUTO_CHAIN_LOOKS = 128  # an automatic window has two numbers for each of 64 elements
FEW_SLOTS = 4  # up to here, each slot is a large part of a window; also the memory of a median
LOCK_SHARE = 0.5  # of what a fit explains of its own looks, it must predict of a new one
LOCK_SLOTS = 2  # in a row; with one, CDL-C locks by luck, and its young windows are ended
SURPRISE = 2.0  # times the usual mismatch; chance gives that to 1% of looks of 8 dimensions
SETTLED = 1.25  # a prediction this near the fit's own mismatch leaves a search under 1 dB to gain
CHANGE = INDISTINCT  # a change must be told apart from none
BIRTHS, TRACKING_STEPS = 2, 4  # in a slot, which bounds its work
SEARCH_EVERY = 4  # slots, while all is calm: a faint path, or a new rate, needs as many to show
HOPELESS_PATHS = 32  # with no lock; CDL-B gets there in four slots, and CDL-A and -C lock before
LONGEST_PAUSE = 256  # slots; attempts then take under a tenth of the slots
COAST_SLOTS, MEMORY_SLOTS = 100, 40  # that a faded path keeps its id; that give a track its speed
OVERFIT = 0.08  # a holdout this far above the residual is one that the filter, at −11 dB, may beat
USELESS = 0.15  # a young window's holdout scatters this far above that of a guess of zero

# The holdout.
FIRST_TRIES, FEWER_FIRST_TRIES, RAREST = 48, 8, 128  # the mean of 48 is good to about 1 dB
MANY_POINTS = 10_000  # on a larger grid, a try costs much beside a slot
WORST_TRY = 2.5  # of the power; or one wild try would outweigh fifty good ones

# Reports and doubts.
BARS = 3.0  # error bars are made to hold out to this many deviations
STRONG = 0.1  # of the strongest path's power: the default model error
FAINT = 0.01  # of the same; at 40 dB, fainter paths put 79% of right fits to one look in doubt
BY_CHANCE = 0.01  # a fit that random gains would give more often than this is in doubt
PHASES_BY_CHANCE = 0.3  # so that random phases pass for one path in about 5% of arrays
FLAT = 0.02  # of what the strongest path leaves; real echoes put about half of that into ripple
MOST_FLAWED = 0.25  # of the paths' power: phase errors of 27° RMS leave this, so more is suspect
UNFORESEEN = 0.8  # a holdout in doubt; a right path among measured echoes gives 0.4 to 0.6
GRID_OVERSAMPLING = 4  # points of the grid for each place that can be told apart
PULL = 6.0  # on a bound: three and a half deviations
MIN_POWERS = 8  # one chain shows only a power in each look, and fewer than this place nothing
STEEP, STEEP_IN_FOUR = 4, 10  # steps between eigenvalues that show no noise; noise gives about 1.2
FALLING, PAST_NOISE = 1.3, 1.5  # or the last three do, if together well past Marchenko and Pastur's
MIN_LOADED_CHAINS = 6  # with no noise to judge by, four chains misplace the back wall's echo
WIDER_UP_TO_RAD3 = 16_000  # a second, wider grid is cheap up to 128 elements, or a panel of 24 × 24

# Peak merging. A split peak is two paths that draw one source. Half a beamwidth is 0.9.
SPLIT_ECHO_RAD, SPLIT_PEAK_RAD = 0.5, 0.2  # the widest split, for echoes and for other paths
FLANK_RAD = 0.7  # from the merged path to the weak one that draws the source's shape
ECHO_CORRELATION = 0.8  # two waveforms' squared correlation, from which they are echoes; chosen
MERGING_LOSS = 1 / 30  # of the model error; chosen, as 15 dB under what is put up with anyway
