"""The constants that steer training, each with the reason for its value.

Log-likelihoods are in nats (natural logarithms), and counts of evaluations include that of the start. A span is the
distance between the ends of an axis. A record is a long time series, or those of several stations, and a design is the
runs of an experiment at scattered inputs. Constants that only one algorithm needs stand beside its code.
"""

# How much data each stage sees

SUBGRID_CELLS = 18_000, 50_000
"""Models of complete data are compared on a subgrid of at most this many cells: the first on up to two axes, whose
matrices then cost most, and the second on more. An evaluation then takes a few hundredths of a second."""

LONG_AXIS_POINTS = 200, 500
"""A subgrid keeps at most a third of a long axis's points, clipped to this range. The axis's matrices would otherwise
cost more than the cells."""

LEAST_OBSERVED = 0.05
"""A subgrid is usable if at least this share of its cells is observed (or of all the observed cells, if those are
fewer). Otherwise the observations lie elsewhere, and the grid is not thinned."""

RUN_POINTS = 12
"""A subgrid keeps runs of this many consecutive points, which is enough to tell noise from a short length scale."""

SEARCH_CELLS, PILOT_CELLS, FINAL_CELLS = 4_000, 2_500, 16_000
"""These are the sample sizes of the Vecchia likelihood: for comparing models, for the search's pilot, and for training
the chosen model. The pilot need only be good enough to choose neighbours by, and the last sample determines the
hyperparameters to a few percent."""

MODEST_CELLS, MOST_GROWTH = 250_000, 2.5
"""Beyond the first number of observed cells, Vecchia samples grow in proportion to the data, by at most the second as a
factor. The final solve then outweighs training anyway."""

RECORD_CELLS, TRANSFORM_CELLS = 4_000, 8_000
"""The first is the Vecchia sample size for the pilots of transforms, noise levels and outliers, which need only be
rough. It is also the most observed cells on which weak cycles are tested by a Cholesky factorisation. The second is the
sample size for comparing transforms."""

RESIDUAL_CELLS = 40_000
"""Noise levels are learned from the residuals of this many cells, or more if there are many stations. That gives each
level along an ordered axis several hundred."""

RUN_GAIN = 0.01
"""Training on a large design stops when less than this many nats per run are left to gain, which is about 1% of the
prediction error."""

CELLS_PER_RUN = 12
"""A design is sampled with one run in place of this many cells of a Vecchia sample, so that its exact likelihood takes
about as long."""

DENSE_SEARCH_CELLS = 300
"""Up to this many observed cells, the exact likelihood replaces the Vecchia likelihood, since it is just as quick."""

COMPRESSIBLE_CELLS = 2_000_000
"""Complete data with more cells than this is checked for being smooth enough to compress. The check costs one pass over
the data, which only large data repays."""

THOROUGH_CELLS = 2_000, 10_000
"""Up to this many observed cells, the search follows every gain above chance: the first under the Vecchia likelihood,
and the second otherwise. On more, that would cost time and hardly change the result."""

JUDGED_CELLS = 300
"""Cross-validation on copies of the gaps needs this many observed cells. With fewer, it hides too few to tell models
apart."""

# The optimiser. It moves in logarithms, so a radius of one changes no hyperparameter by more than a factor of e.

MOST_EVALUATIONS = 400
"""This is the default for ``max_evaluations``. It is ten times what L-BFGS typically needs."""

FIRST_RADIUS, LARGEST_RADIUS, SMALLEST_RADIUS = 0.7, 1.5, 1e-4
"""These are the first, largest and smallest radius of the trust region. The first is a factor of two. The largest is a
factor of 4.5, beyond which a length scale can jump to where it has no gradient. The smallest is as good as no
change."""

SHORT_STEP = 0.1
"""After a failed evaluation, only a successful step of at least this length clears the failure. A shorter one does not
show that the optimiser has left the region where evaluations fail."""

PATIENCE = 4
"""The optimiser stops after this many steps without a worthwhile gain. A bad model of the curvature is mended in two or
three."""

CRAWL = 0.01
"""The optimiser has stalled if `PATIENCE` steps gain less than this many nats in all. That is the pace along a ridge on
which the data cannot tell hyperparameters apart."""

OPTIMISM = 3.0
"""A descent gives up if it could not reach its rival even with this multiple of its predicted gain, or of its last
step's gain. The margin allows for the error of the quadratic model."""

LBFGS_MEMORY, FISHER_MEMORY = 30, 2
"""These are the numbers of past steps that L-BFGS and the corrected Fisher matrix use. The first exceeds most models'
number of hyperparameters, and the second keeps only steps near the current point."""

SECANT_REACH, SECANT_STRETCH = 2.0, 5.0
"""A past step corrects the Fisher matrix only within the first distance of the current point, and by at most the second
as a factor. A step further away says little of the curvature here, and one that differs by more has crossed a bend."""

EXACT_STDERR = 1e-4
"""A likelihood whose standard error is below this many nats is trained as if it were exact, since no comparison could
notice the error."""

NOISIER_STARTS, NOISIER_SOLVES = (1e1, 1e2, 1e3, 1e4, 1e5, 1e6), (4.0, 16.0, 64.0, 256.0)
"""These multiples of the noise are tried after a failed solve: the first at the start of a descent, and the second in
the final solve. A start may cross its whole default range, as training brings it back. A trained model keeps the noise
that it gets, so that rises gently."""

LEAST_FOR_A_SEARCH = 20
"""A given kernel's start is improved before training only if ``max_evaluations`` is at least this. With fewer, the user
wants a few steps from the very start that was given."""

LEAST_FOR_SCREENING, LEAST_FOR_RELAXING, SCREENING_SHARE = 4, 6, 2 / 3
"""The first is the budget of evaluations that the stage on the upper bound needs to take a step. The second must be
left to repeat that stage with relaxed limits, which allows three steps. The third is the stage's share of the budget,
which keeps some for the likelihood itself."""

EXACT_GAINS, QUICK_CELLS = (1e-6, 5e-3), 200
"""Training on an exact likelihood stops when the gain left, in nats, is below a value in this range. The lower end
applies up to `QUICK_CELLS` cells, where an evaluation takes milliseconds. The upper end moves a hyperparameter by a
tenth of its standard error."""

NOISY_GAINS = 0.01, 0.2
"""This is the same range for an estimated likelihood, in shares of its tolerance. A smaller gain could not be seen, and
a larger one would add to the error."""

SEARCH_GAIN, SEARCH_GAIN_PER_ROOT = 0.1, 1 / 250
"""A descent in the search stops when the gain left, in nats, is below the first plus the second times the square root
of its number of cells. That is well below the penalty for a hyperparameter."""

SAMPLED_GAIN = 5e-4
"""Training on the Vecchia likelihood, and the search on large data, stop when less than this many nats per cell are
left to gain. That is a twentieth of a percent of the prediction error."""

RADIUS_RATIOS = 0.25, 0.6
"""The trust region shrinks if a step's actual gain over its predicted gain is below the first ratio, and may grow if it
is above the second. This is much as in Nocedal and Wright's *Numerical Optimization*, section 4.1."""

# Default bounds

WIDE = 1e3
"""A default bound lies this factor beyond the data's own scale, so that it excludes nothing that the data could
show."""

LEAST_AMPLITUDE = 1e-6
"""This is the lower bound on an amplitude, as a share of the data's standard deviation. The term's variance is then
close to rounding error beside the others."""

NOISE_FLOORS = 1e-6, 1e-3
"""The lower bound on the noise lies between these shares of the data's standard deviation. It rises with the number of
cells, as the covariance's condition number does."""

SHORTEST, SHORTEST_SMOOTH = 0.15, 0.27
"""These are the lower bounds on a length scale, as shares of the distance between close neighbours; the second is for
the squared exponential. Neighbours then correlate by about 0.001, and any less would leave no gradient by which the
length scale could recover."""

MAP_RATIO, BROAD_RATIO, BROAD_SPANS, MAP_SPANS = 8.0, 2.0, 0.1, 1.0
"""The first bounds the anisotropy ratio of a kernel over a map. The second is a tighter bound for a long-range term:
one that is not the shortest, and whose length scale exceeds `BROAD_SPANS` diagonals of the map. The last bounds the
length scale, in diagonals. Left free, a long-range term turns into a ridge that raises the likelihood a little and
fills holes badly."""

NETWORK_SPANS = 3.0
"""This is the upper bound on a length scale between stations, in spans of the network. A longer scale with a larger
amplitude fits no better, and is harder to solve with."""

UNLIMITED = 1e12
"""A bound of zero or infinity is replaced by one this factor beyond the default, so that its logarithm stays finite."""

RELAXATIONS, RELAXATION = 4, 1.5
"""Training on the upper bound runs at most the first number of times. Between runs, a limit that keeps smooth data
compressible is divided by the second, if a length scale has met it. Runs are few, as each costs a pass over the
data."""

VISIBLE = 0.1
"""Such a limit is relaxed only for a term whose amplitude exceeds this share of the noise. A smaller term holds under a
hundredth of the noise's variance, and is not worth a pass."""

# The search

MOST_TERMS = 4
"""By default the search adds terms up to this number. Each adds to the cost of every later solve, and a fifth has not
been seen to change predictions."""

MOST_OUTPUTS = 10
"""An axis of up to this many labels may get a full covariance matrix. With more, that has too many hyperparameters for
the trust region, so it is learned as a factor instead."""

SPECTRUM_POINTS = 100
"""An axis needs this many points for a periodogram. On a shorter one the background cannot be measured, so only the
calendar's cycles are tried."""

CYCLE_STEP, LEAST_PERIODS, LEAST_WEEKS = 0.45, 1.5, 4
"""A calendar cycle is tried if the spacing is at most the first share of its period, which is inside the Nyquist limit,
and if the axis spans the second number of periods. Few fields have a weekly cycle, so without a periodogram that needs
a span of more than the third number of weeks."""

CYCLE_AMPLITUDES, DRIFT_SPANS = (1.0, 0.2), 3.0
"""A periodic term starts with either of these shares of the largest amplitude: as the main signal, or as a ripple on
it. The length scale of its drift starts at `DRIFT_SPANS` spans of the axis, so that it hardly drifts."""

CALENDAR_PEAK, STRONG_PEAK = 5.0, 30.0
"""A peak must exceed the background's median power by the first factor at a calendar period, and by the second
elsewhere. Chance passes the first in one try of 30, and the second in one of 10⁹."""

PEAK_SHARE, MOST_PEAKS = 0.002, 2
"""A peak away from the calendar's periods must hold the first share of the variance, since a weaker cycle changes no
prediction. At most the second number of them are tried on an axis, as each costs a term."""

BACKGROUND_BAND = 24
"""The periodogram's background is the median over bands of at least this many independent frequencies, so that a few
peaks do not move it."""

HARMONICS = 12
"""Peaks up to this multiple of a cycle's frequency get no term of their own, since the periodic kernel covers them."""

SIDEBAND = 0.03
"""A peak within this share of a cycle's frequency belongs to that cycle, since a drifting cycle has sidebands so far to
either side."""

EXACT_CYCLE_CELLS = 2_000
"""Up to this many observed cells, a cycle that beats chance but not its penalty is trained on the exact likelihood.
With more, the factorisations would take too long."""

SMOOTHEST_CYCLE = 3.0
"""This is the upper bound on a periodic kernel's length scale. The cycle is then a sine wave, and a longer scale only
inflates the amplitude."""

SLOW = 12.0
"""A record's slow term starts with length scales this many times its fast term's, as weeks are to days, or a day to
hours."""

SLOWEST = 0.25
"""Those length scales start at no more than this share of the span. A longer one would imitate the stations' levels."""

RECORD_AMPLITUDES, LEAST_CYCLE = (0.6, 0.4, 0.5), 0.01
"""A record's fast term, slow term and levels start with these shares of the data's standard deviation. Together they
hold three quarters of the variance, which leaves the rest to noise and cycles. A cycle starts with at least
`LEAST_CYCLE` of the variance, so that it has a gradient."""

ORDERED = 0.6
"""Station numbers count as a coordinate if the difference between consecutive stations is below this share of that
between distant ones. Arbitrary numbers give a ratio near one."""

SHORT_RANGE_SHARE = 0.9
"""A short-range term whose factors are learned starts with this share of the noise's standard deviation. What stays
noise is then about that of the quietest sites."""

NUGGETS = 0.3, 1.0
"""A station's own variance starts at these multiples of the variance that it shares with others. The first is the
default, and the second is for slow changes, levels and short-range terms, which are more local."""

FIRST_ROUND, LAST_ROUND = 4, 30
"""Competing starts each get the first number of evaluations (one fewer on large data), after which the best seldom
changes. The second is the default limit on a descent in the search."""

FAMILY_GAIN = 0.003
"""On large data, another kernel family must gain this many nats per cell; so must anisotropy between points, on any
data. Less changes the error by a fraction of a percent, and on heavy-tailed data is as often the sample's luck."""

FORM_STEPS = 10
"""On large data, the search's pilot and each form of kernel get this many evaluations in place of `LAST_ROUND`. By then
their ranking seldom changes."""

MAP_PRICES = 0.005, 0.03
"""A kernel over a map must gain this many nats per cell, as it slows every solve. The first is for Fourier transforms,
which cost twice the time, and the second for a hierarchical matrix, which costs ten times."""

FILL_GAIN, FILL_STDERRS = 0.05, 3.0
"""To replace the likeliest model, a rival must fill copies of the gaps with a root mean square error that is lower by
about the first share, and by the second number of standard errors. That number is high because the errors in one hole
are correlated, so the standard error is underestimated."""

CHANCE = 2.5
"""This is the gain in nats that is put down to chance. A needless hyperparameter gains more only one time in forty."""

MOST_SPLITS = 8
"""At most this many starts are tried for one more term, and half as many on large data. It is all that two terms on
three axes give."""

BROAD_LENGTH, GUESSED_NOISE = 1 / 3, (1 / 3, 1 / 2)
"""The long-range first guess has length scales of `BROAD_LENGTH` spans. The short-range guess takes the first share in
`GUESSED_NOISE` of the difference between neighbours as its noise, and the long-range guess takes the second share of
the data's standard deviation. So the two start on either side of most optima."""

FINE_AMPLITUDE = 1 / 3
"""A short-range term starts with this share of the long-range term's amplitude. That is a ninth of its variance, as
smooth fields have little detail."""

SPLIT_AMPLITUDE = 0.22
"""A weak term starts with this share of another's amplitude, which is a twentieth of its variance."""

SPLIT_COPY = 0.5, 0.2
"""The copy of a term that is split starts with this share of its amplitude, and is shortened by only this power of the
factor below. Together they keep the original's high frequencies about as they were."""

SPLIT_ALL, SPLIT_ONE = 2.0, 3.0
"""A split lengthens the original and shortens the copy by the first factor on all axes, or by the second on one. With
less, the two merge again."""

NEAR_EQUAL = 0.3
"""Two terms are near-equal if the logarithms of their kernels' hyperparameters all differ by less than this. They then
get nearly the same gradient, and cannot separate."""

FLAT = 5.0
"""A term counts as constant along an axis if its length scale exceeds this many spans, since it then hardly varies."""

NEGLIGIBLE = 1e-5
"""A term is switched off by setting its amplitude to this share of the noise. It then has almost no gradient, so
training leaves it alone."""

LEAST_NUGGET = 0.03
"""After training on the Vecchia likelihood, the noise is at least this share of the error in predicting a cell from its
neighbours (its lower quartile). That adds a thousandth to any variance, and keeps cells that coincide, as at a pole,
from making the solves ill-conditioned."""

NOISE_FREE = 1e-3
"""Data counts as noise-free if its noise is below this share of its standard deviation. Evaluations that fail there do
so by rounding, which is no fault of the fit."""

SMALL_GRID = 1200
"""A kernel over the map is tried on complete grids of up to this many cells, which takes about a second. Larger ones
have data enough for several separable terms, which together come as close."""

FIRST_ANGLE = 20.0
"""An anisotropic kernel over a map starts at this angle, in degrees. Along an axis or a diagonal, symmetry could leave
the angle without a gradient."""

CURVED_MAP = 1.15
"""A kernel on the sphere is tried if the length of a degree of longitude varies across the map by more than this
factor. With less, the map is nearly flat."""

MAP_ENTRIES = 1 << 26
"""The search tries a kernel over a map only if products with it store at most this many numbers, which is about 0.5
GB."""

# The spectrum of large, smooth data

SIGNIFICANCE = 5.0
"""Energy in the spectrum counts as signal if it exceeds the noise by this many standard deviations, which chance does
once in three million tests."""

QUIET_SHARE = 0.15
"""This share of an axis's waves, those of highest frequency, must hold only noise. That shows that the projection has
discarded no signal."""

ROUNDING_NOISE = 1e-12
"""The noise's variance is taken to be at least this share of the data's. Below that, rounding would pass for signal."""

WAVE_SCATTER = 10.0
"""A wave's energy may exceed its expectation by this factor, since the field is only one random draw."""

SMOOTH_NOISE = 1 / 30
"""On smooth data the noise starts at no less than this share of the data's standard deviation. With less, the first
solves of a wrong model may fail."""

LENGTH_MARGIN = 0.7
"""The lower limit on a length scale is this share of the spectrum's estimate, since that estimate is rough."""

# Learned factors

MOST_LEARNED, MOST_RANK, FEWEST_REPLICATES = 1000, 40, 10
"""A learned factor has at most the first number of sites, as a step costs their cube. Its rank is at most the second,
which is more than real records have shown. At least the third number of series must share the sites, to estimate a
covariance from."""

REPLICATES, LEARNING_CELLS = 1500, (25_000, 250_000)
"""Learning samples `REPLICATES` cells for each site, with the total clipped to the range `LEARNING_CELLS`, which bounds
the time of a round."""

LEARNING_ROUNDS, LEARNING_GAIN = 12, 0.005
"""Learning takes at most the first number of rounds, which suffices as each covers up to half the remaining way. It
stops once a round promises less than the second number of nats per cell, or more on large samples, where rounds are
more expensive."""

LEARNING_RATE, LEARNING_REACH = 0.5, 0.3
"""A factor takes the first share of its full step, and its low-rank part changes by at most the second share of its
degrees of freedom. All factors step at once to explain the same misfit, so full steps would overshoot."""

NOISE_RISE = 2.0
"""Learning ends the second time that a round promises more than this multiple of the least gain so far. The steps are
then following the noise of the prior draws."""

PRIOR_DRAWS = 2
"""Each round estimates the expected moments from this many prior draws. Their mean adds half to the variance of a step,
which the damping takes off again."""

FAINT = 0.2
"""A direction of a learned factor is dropped once it holds less than this share of the degrees of freedom that chance
would give it. So those that earlier steps left behind fade out."""

SCALE_PRIOR_STD = 0.3
"""This is the prior standard deviation of a site's log scale, since stations of one network seldom differ by a factor
of two. It also damps the hyperparameters' steps during learning."""

# Transforms, noise levels and outliers

PILOT_ROUNDS, PILOT_STEPS = 2, (14, 6)
"""Outliers and noise levels are first estimated under `PILOT_ROUNDS` successive pilots: they throw the first far off,
and the second is near enough for the search. A pilot gets the first number of evaluations in `PILOT_STEPS` from a
guess, and the second from an earlier pilot."""

TRANSFORM_GAIN = 0.005
"""A transform must gain this many nats per cell over the mildest candidate. That is half a percent in the width of an
interval."""

NOISE_KNOTS, CELLS_PER_LEVEL = 100, 200
"""An ordered axis has at most the first number of noise levels, between which the noise is interpolated. Each station's
level is estimated from about the second number of cells, which gives it to 5%."""

LEVEL_RANGE = 14.0
"""A level's log variance lies at most this far below the greatest, which is a thousandfold in the standard
deviation."""

MILD_LEVELS = 2.5
"""Noise levels whose greatest over least is at most this are kept only if they predict better than even noise. Up to
this ratio, a real field's own roughness has been seen to pass for noise."""

SPIKE, FEATURE_SHARE = 5.0, 0.6
"""A residual beyond the first number of standard deviations is a suspected outlier. Normal noise passes it once in two
million cells, and a smaller error moves its neighbours little. Residuals beyond the second share of that limit count
towards a cluster, as a feature's edge falls short of it."""

LEAST_SCALE = 0.1
"""The typical size of the standardised residuals is taken to be at least this. Outliers then hold 99% of the noise, and
smaller residuals are those of flat data."""

ADVICE_CELLS = 6_000
"""The residuals of this many cells are checked after a fit. That takes a fifth of a second, and shows one outlier in
2,000 cells."""

NEAR_ZERO = 2.0
"""A transform is suggested only if the data's least value lies less than this many standard deviations above zero. Data
further from zero would hardly be bent by one."""

SPIKY, UNEVEN = 0.001, 3.0
"""Advice is given if the share of outliers exceeds the first, or if the residuals of two groups differ in size by the
second as a factor. From there, intervals would visibly mislead."""

# Time

SEARCH_SHARE = 0.7
"""The search ends after this share of the time that is left for training, so that the chosen model gets the rest."""

FILL_SHARES = 0.6, 0.75, 0.93
"""Training, the solve and the standard deviation end by these shares of a fill's ``max_seconds``, which leaves a little
to assemble the result."""

FIRST_BEAT, BEAT = 1.5, 5.0
"""After this many seconds without a step, ``progress`` is called all the same, to show that the fit is alive. The first
applies at the start, and the second later."""
