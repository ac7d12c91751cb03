"""The thresholds that decide something in training, each with its reason. Counts of evaluations include the start's.

Sizes of steps and of work space stand beside their code.
"""

# How much data each stage sees

SUBGRID_CELLS = 18_000, 50_000
"""Models of complete data are compared on so many cells, at which an evaluation takes a few hundredths of a second: on
two axes, whose matrices then cost most, and on more."""

LONG_AXIS_POINTS = 200, 500
"""The least and the most that a subgrid keeps of a long axis, whose matrices would cost more than the cells."""

LEAST_OBSERVED = 0.05
"""Of a subgrid's cells. With fewer, the observed ones lie elsewhere, and all the data is taken."""

RUN_POINTS = 12
"""Neighbours in a row in a subgrid: enough to tell noise from a short length scale."""

SEARCH_CELLS, PILOT_CELLS, FINAL_CELLS = 4_000, 2_500, 16_000
"""These many cells enter the Vecchia likelihood: to compare models, to find the rough parameters from which neighbours
are then chosen anew, and to train the chosen model. The last fix its parameters to a few percent."""

MODEST_CELLS, MOST_GROWTH = 250_000, 2.5
"""Beyond so many observed cells the solve outweighs training, so those samples grow in step, by this factor at most."""

RECORD_CELLS, TRANSFORM_CELLS = 4_000, 8_000
"""So many enter it for a record or a pilot of its measurement, and to compare transforms."""

RESIDUAL_CELLS = 40_000
"""Noise levels are learned from the residuals of so many cells at least."""

RUN_GAIN = 0.01
"""Training on a large design may leave so many nats a run, which is about 1% of the error."""

CELLS_PER_RUN = 12
"""A design's exact sample has a run for so many cells of a Vecchia sample, which takes about as long."""

DENSE_SEARCH_CELLS = 300
"""Up to so many observed cells, the exact likelihood is as quick as their regressions."""

COMPRESSIBLE_CELLS = 2_000_000
"""From here, complete data is checked for being smooth enough to compress, which costs one pass over it."""

THOROUGH_CELLS = 2_000, 10_000
"""Up to so many observed cells, the search can afford to follow every gain above chance: under the Vecchia likelihood,
and on a complete grid."""

JUDGED_CELLS = 300
"""With fewer observed cells, copies of the gaps hide too few to tell models apart."""

# The optimiser. Positions are logarithms, so a radius of one changes no parameter by more than a factor of e.

MOST_EVALUATIONS = 400
"""The default for ``max_evaluations``: ten times what L-BFGS typically needs."""

FIRST_RADIUS, LARGEST_RADIUS, SMALLEST_RADIUS = 0.7, 1.5, 1e-4
"""A factor of two; a factor of 4.5, beyond which a length scale can jump to where it has no gradient; no change."""

SHORT_STEP = 0.1
"""Success at a step this short does not show that the walk has got away from where evaluations fail."""

PATIENCE = 4
"""Steps without a gain before stopping: one bad model of the curvature is mended in two or three."""

CRAWL = 0.01
"""Nats in so many steps: the pace along a ridge on which the data cannot tell parameters apart."""

OPTIMISM = 3.0
"""The most that a descent is expected to gain, over its model's prediction or its last step."""

LBFGS_MEMORY, FISHER_MEMORY = 30, 2
"""Steps remembered: more than most models have parameters; and only as many as are still near the point."""

SECANT_REACH, SECANT_STRETCH = 2.0, 5.0
"""A step further away says little of the curvature here, and one that differs by more has crossed a bend."""

EXACT_STDERR = 1e-4
"""Nats. A likelihood with less error is trained as if it had none."""

NOISIER_STARTS, NOISIER_SOLVES = (1e1, 1e2, 1e3, 1e4, 1e5, 1e6), (4.0, 16.0, 64.0, 256.0)
"""Multiples of the noise to try after a failed solve. A start may cross its whole default range, as training brings it
back; a trained model keeps what it gets, so rises gently."""

LEAST_FOR_A_SEARCH = 20
"""With fewer ``max_evaluations``, the user wants a few steps from the very start that was given."""

LEAST_FOR_SCREENING, LEAST_FOR_RELAXING, SCREENING_SHARE = 4, 6, 2 / 3
"""Evaluations that must be left for a cheap stage to take a step, or for another to take three; and its share of them,
which keeps some for the likelihood itself."""

EXACT_GAINS, QUICK_CELLS = (1e-6, 5e-3), 200
"""Nats that training on an exact likelihood may leave: next to none up to so many cells, where an evaluation takes
milliseconds; and at most what moves a parameter by a tenth of its standard error."""

NOISY_GAINS = 0.01, 0.2
"""The same on an estimate, as shares of the tolerance. Less could not be seen, and more would add to its error."""

SEARCH_GAIN, SEARCH_GAIN_PER_ROOT = 0.1, 1 / 250
"""Nats that a search's descent may leave, and more by the root of its cells: well below the price of a parameter."""

SAMPLED_GAIN = 5e-4
"""A descent on the Vecchia likelihood may leave so many nats a cell, which is a twentieth of a percent of the error."""

RADIUS_RATIOS = 0.25, 0.6
"""Of the promised gain. Below the first the trust region shrinks, and above the second it grows, much as in Nocedal and
Wright's *Numerical Optimization*, section 4.1."""

# Default bounds

WIDE = 1e3
"""The factor by which a bound lies beyond anything that the data could show."""

LEAST_AMPLITUDE = 1e-6
"""Of the data's spread: its variance is then at the level of rounding beside the others."""

NOISE_FLOORS = 1e-6, 1e-3
"""Of the spread. The floor rises between these with the cells, as the covariance's condition does."""

SHORTEST, SHORTEST_SMOOTH = 0.15, 0.27
"""Of the spacing; the second for the squared exponential. Neighbours then correlate by 0.001, and any less would
leave no gradient by which a length scale could come back."""

MAP_RATIO, BROAD_RATIO, BROAD_SPANS, MAP_SPANS = 8.0, 2.0, 0.1, 1.0
"""Bounds on a map's stretch; a tighter one for a term that is not the finest and is longer than so many diagonals of
the map; and the bound on a length scale, in diagonals. Left free, a broad term turns into a ridge that raises the
likelihood a little and fills holes badly."""

NETWORK_SPANS = 3.0
"""The same bound between stations. A longer scale with a larger amplitude fits no better, and is harder to solve."""

UNLIMITED = 1e12
"""How far from its default a bound of zero or infinity lies, so that its logarithm stays finite."""

RELAXATIONS, RELAXATION = 4, 1.5
"""How often, and by what factor, a bound that keeps smooth data compressible gives way. Each costs a pass."""

VISIBLE = 0.1
"""Of the noise: a smaller amplitude holds under a hundredth of its variance, and is not worth a pass."""

# The search

MOST_TERMS = 4
"""Each term adds to the cost of every later solve, and a fifth has not been seen to change predictions."""

MOST_OUTPUTS = 10
"""A free covariance between more labels has too many parameters for the trust region; theirs is learned."""

SPECTRUM_POINTS = 100
"""On a shorter axis the spectrum's background cannot be measured, so only the calendar's cycles are tried."""

CYCLE_STEP, LEAST_PERIODS, LEAST_WEEKS = 0.45, 1.5, 4
"""A cycle is tried if the step is under this share of it, inside Nyquist's limit, and the axis shows it repeat.
Few fields know the week, so with no spectrum to show it, that needs a month."""

CYCLE_AMPLITUDES, DRIFT_SPANS = (1.0, 0.2), 3.0
"""Of the largest term, where a cycle starts: as the main signal, or as a ripple on it. It drifts over so many spans at
first, so hardly at all."""

CALENDAR_PEAK, STRONG_PEAK = 5.0, 30.0
"""Times the background's median power. Chance passes the first in one try of 30, and the second in one of 10⁹."""

PEAK_SHARE, MOST_PEAKS = 0.002, 2
"""Of the variance, below which a cycle changes no prediction; and the peaks that get a term each, on one axis."""

BACKGROUND_BAND = 24
"""Independent frequencies at least, whose median power is the background."""

HARMONICS = 12
"""That a periodic kernel takes up with its fundamental."""

SIDEBAND = 0.03
"""Of a frequency: a cycle that drifts shows so far to either side."""

EXACT_CYCLE_CELLS = 2_000
"""Up to so many observed cells, a cycle that beats chance but not its penalty is trained on the exact likelihood."""

SMOOTHEST_CYCLE = 3.0
"""The periodic kernel's length scale. Its cycle is then a sine wave, and a longer one only inflates the amplitude."""

SLOW = 12.0
"""How much longer a record's slow term starts than its fast one: weeks beside days, or a day beside hours."""

SLOWEST = 0.25
"""Of the span. A slow term that started longer would pass for the stations' levels."""

RECORD_AMPLITUDES, LEAST_CYCLE = (0.6, 0.4, 0.5), 0.01
"""Of the spread, where the fast term, the slow one and the levels start: together three quarters of the variance, which
leaves the rest to noise and cycles. A cycle starts with at least this share of it, so that it has a gradient."""

ORDERED = 0.6
"""The change between consecutive stations over that between distant ones, below which their numbers are an order."""

SHORT_RANGE_SHARE = 0.9
"""A short-range term whose factors are learned starts with this share of the noise's standard deviation. What stays
noise is then about that of the quietest sites."""

NUGGETS = 0.3, 1.0
"""Where a station's own variance starts, over what it shares: in fast changes, and in slow ones, which are local."""

FIRST_ROUND, LAST_ROUND = 4, 30
"""Evaluations that every start gets, by when the leader seldom changes; and that the leader then gets."""

FAMILY_GAIN = 0.003
"""On a large field with gaps, another family must gain so many nats a cell. Less changes the error by a fraction of a
percent, and on heavy-tailed data is as often the sample's luck."""

FORM_STEPS = 10
"""A pilot, and each form of kernel on data with gaps, gets so many evaluations, by when their order seldom changes."""

MAP_PRICES = 0.005, 0.03
"""A kernel over a map must gain so many nats a cell, as it slows every solve: twofold by Fourier transforms, and
tenfold as a hierarchical matrix."""

FILL_GAIN, FILL_STDERRS = 0.05, 3.0
"""A rival must fill copies of the gaps with so much less error than the likeliest model to take its place, and by so
many standard errors. Those are too small, as the errors in one hole are alike."""

CHANCE = 2.5
"""Nats. A needless parameter gains more only one time in forty."""

MOST_SPLITS = 8
"""Starts for one more term: all that two terms on three axes have."""

BROAD_LENGTH, GUESSED_NOISE = 1 / 3, (1 / 3, 1 / 2)
"""Of the span, for the broad first guess. The fine one takes this share of the change between neighbours for noise, and
the broad one this share of the spread, so that the two start on either side of most optima."""

FINE_AMPLITUDE = 1 / 3
"""Of the broad term, where a fine one starts: a ninth of its variance, as smooth fields have little detail."""

SPLIT_AMPLITUDE = 0.22
"""Of the term that is split, for its copy: a twentieth of the variance, which leaves the fit nearly as it was."""

SMOOTH_SPLIT = 0.5, 0.2
"""The copy of a squared exponential starts with this share of its amplitude, and is shortened by only this power of the
factor below."""

SPLIT_ALL, SPLIT_ONE = 2.0, 3.0
"""Factors that part the halves of a term: on all axes, and on one. Less lets them merge again."""

NEAR_EQUAL = 0.3
"""Terms whose parameters all differ by less, in the logarithm, get nearly the same gradient and cannot part."""

FLAT = 5.0
"""Spans of an axis. A term with a longer length scale hardly varies along it."""

NEGLIGIBLE = 1e-5
"""Of the noise: an amplitude that has no gradient to speak of, so that training leaves it alone."""

LEAST_NUGGET = 0.03
"""With gaps, the noise is at least this share of the error in predicting a cell from its neighbours. That adds a
thousandth to any variance, and keeps cells that coincide, as at a pole, from making the solves ill-conditioned."""

NOISE_FREE = 1e-3
"""Of the spread. Evaluations that fail below this noise do so by rounding, and that is no fault of the fit."""

SMALL_GRID = 1200
"""Cells of a complete grid, up to which dense algebra tries a kernel over its map in about a second. On larger ones
there is data enough for several separable terms, which together come as close."""

FIRST_ANGLE = 20.0
"""Degrees; along an axis or a diagonal, symmetry could leave the angle without a gradient."""

CURVED_MAP = 1.15
"""The most that a degree of longitude may vary in length across a map, before the sphere is worth a try."""

MAP_ENTRIES = 1 << 26
"""The most that a product with a map's kernel may store, for the search to try it unasked: about 0.5 GB."""

# The spectrum of large, smooth data

SIGNIFICANCE = 5.0
"""Standard deviations, which chance passes once in three million tests."""

QUIET_SHARE = 0.15
"""Of an axis's waves, the fastest, that must hold only noise."""

ROUNDING_NOISE = 1e-12
"""Of the variance: below this, rounding would pass for signal."""

WAVE_SCATTER = 10.0
"""How far a wave's energy may exceed its expectation in one draw."""

SMOOTH_NOISE = 1 / 30
"""Of the spread: the least noise to start from, since with less the first solves of a wrong model may fail."""

LENGTH_MARGIN = 0.7
"""The bound lies so far below the estimate, which is rough."""

# Learned factors

MOST_LEARNED, MOST_RANK, FEWEST_REPLICATES = 1000, 40, 10
"""Sites, whose cube a step costs; directions, more than real records have shown; and series that share the sites."""

REPLICATES, LEARNING_CELLS = 1500, (25_000, 250_000)
"""Cells for each site that learning sees, where the data has more; and the least and the most in all."""

LEARNING_ROUNDS, LEARNING_GAIN = 12, 0.005
"""Each round covers up to half the way. The last gains under so many nats a cell, or more where rounds are dearer."""

LEARNING_RATE, LEARNING_REACH = 0.5, 0.3
"""All factors step at once to explain the same misfit, so each goes this share of its way, and changes by at most this
share of its degrees of freedom."""

NOISE_RISE = 2.0
"""A second round that promises so many times the least gain so far follows the draws' noise, and ends learning."""

PRIOR_DRAWS = 2
"""Their mean adds half to the variance of a step, which the damping takes off again."""

FAINT = 0.2
"""Of the degrees of freedom that chance gives a direction; one that earlier steps left then fades out."""

SCALE_PRIOR_STD = 0.3
"""The prior standard deviation of a site's log scale: stations of one network seldom differ by twice."""

# Transforms, noise levels and outliers

PILOT_ROUNDS, PILOT_STEPS = 2, (14, 6)
"""Under spikes or uneven noise the first pilot is far off, and the second is near enough for the search. Evaluations
for a pilot from a guess, and from another pilot."""

TRANSFORM_GAIN = 0.005
"""Nats a cell that a transform must gain over the one that bends least: half a percent in the width of an interval."""

NOISE_KNOTS, CELLS_PER_LEVEL = 100, 200
"""Levels along an ordered axis, between which the noise is interpolated; and cells that give one to 5%."""

LEVEL_RANGE = 14.0
"""Of a log variance below the greatest: a thousandfold in the standard deviation."""

MILD_LEVELS = 2.5
"""The greatest level over the least, up to which a real field's own roughness has been seen to pass for noise."""

SPIKE, FEATURE_SHARE = 5.0, 0.6
"""Standard deviations. Normal noise passes it once in two million cells, and a smaller error moves its neighbours
little. Cells beyond this share of it join a cluster."""

LEAST_SCALE = 0.1
"""The spikes then hold 99% of the noise; smaller residuals are those of flat data."""

ADVICE_CELLS = 6_000
"""Whose residuals are checked after a fit: a fifth of a second's work, which shows one spike in 2,000 cells."""

NEAR_ZERO = 2.0
"""Standard deviations. Data whose least value is further above zero would hardly be bent by a transform."""

SPIKY, UNEVEN = 0.001, 3.0
"""The share of spikes, and the ratio between the sizes of residuals, from which intervals would visibly mislead."""

# Time

SEARCH_SHARE = 0.7
"""Of the time that ``max_seconds`` leaves for training. The rest goes to the chosen model."""

FILL_SHARES = 0.6, 0.75, 0.93
"""By these shares of a fill's ``max_seconds``, training ends, then the solve, and then the standard deviation."""

FIRST_BEAT, BEAT = 1.5, 5.0
"""Seconds without a step after which ``progress`` is called all the same: at first, and later."""
