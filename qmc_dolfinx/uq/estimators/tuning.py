"""The tuned constants of the estimators, one section for each.

None of these follows from the mathematics. Each section names the tests and the benchmark by which
to judge a change. A change also alters which samples a run takes, and so its bits.
"""

# --- Engines: engines.py, single_level.py ---------------------------------------------------------
# These decide the cost, and not whether an interval holds. Judge them by tests/fem/reduced/ and by
# benchmarks/engines.py, where `auto` must stay close to the better engine.

# Points in each shift at the start. Fewer would not show the lattice's rate.
FIRST_POINTS = 16
FIRST_REDUCED_POINTS = 64
# `auto` trains once direct solves would cost this many trainings, so it loses at most half again.
TRAINING_PAYS = 2.0
# Above this, `auto` stays direct. It is half of a small workstation's memory. The memory at hand
# must not decide, or the number of ranks on a node would change the answer's bits.
MOST_TRAINING_BYTES = 8e9
# A reduced model that misses this share of the standard deviation counts as hard to train.
HARD_MISS = 0.1
# One that misses this share, or that costs this share of a full solve, saves nothing.
USELESS_MISS = 0.3
USELESS_COST = 0.25
# The direct engine suggests `auto` on a run of so many nominal seconds, and trainings' worth.
HINT_SECONDS = 30.0
HINT_TRAININGS = 12.0
# A reduced model with more nominal seconds of samples ahead is split into a rougher one and the
# rest, which starts with so many times fewer points.
SPLIT_SECONDS = 0.6
SPLIT_SAVING = 4
# Sobol' indices take about this many times the samples of the mean.
SENSITIVITY_USES = 16
# The reduced model aims at no looser a half-width than this share of the standard deviation.
LOOSEST_AIM = 0.05
# What training assumes, before it is known, of a probability and of the error of an index
TYPICAL_PROBABILITY = 0.05
TYPICAL_INDEX_ERROR = 0.03
# An index feels an error of the model twice, and each of its corrections takes about eight solves.
INDEX_AMPLIFICATION = 6
# A correction starts with so many shifts, and with a number of samples within these bounds.
CORRECTION_SHIFTS = 8
FIRST_CORRECTIONS = 16, 256
# With fixed points, a correction may grow to so many points whatever the reduced samples cost.
CHEAP_CORRECTION_POINTS = 32

# --- Multilevel: multilevel.py --------------------------------------------------------------------
# Judge these by tests/uq/estimators/ and by benchmarks/false_claims.py, whose RMS error must stay
# well below the tolerance. benchmarks/layers.py shows their cost.

# Shares of the tolerance. The total is below 1 because each part is only estimated. Sampling takes
# what the bias leaves, within its two bounds. The bias is that of the mesh and the truncation.
TOTAL_SHARE = 0.86
SAMPLING_SHARES = 0.5, 0.7
BIAS_SHARE = 0.7
TRUNCATION_SHARE = 0.15
LEAST_MESH_SHARE = 0.2  # which the mesh may take, however much the truncation does
# With total_rtol, a mean that nearly cancels has this share of E|G| as its size. The terms and the
# tolerance in time are chosen anew if a size falls by the second factor.
CANCELLED_SIZE = 0.1
RESIZING = 2.0
# The first sizes come from so many points in each of a few shifts. They need only be rough.
PILOT_POINTS = 4
# A probability's size is 2√(p(1 − p)), but at least this, so that one of 0 can be met.
LEAST_CHANCE_SIZE = 0.1
# Levels after which an error that still does not fall is taken for a singularity
MOST_LEVELS = 40
# Shifts of a difference, whose solves are dear and whose variance is small. Beyond the second
# number, more points gain more than more shifts.
FIRST_SHIFTS = 4
MOST_SHIFTS = 8
# A level with fewer samples than this can agree by chance. Its samples are then taken to vary by
# at least this share of their mean, and its error is widened by at least this factor.
TRUSTED_SAMPLES = 32
LEAST_VARIATION = 0.25
LEAST_WIDENING = 1.5
# They are also taken to vary by at least this share of the level before's standard deviation. A
# test in tests/fem/transient/ has a front that eight samples all miss.
LEAST_SPREAD = 0.5
# A probability whose mesh error is too large tightens its functional's tolerance at least so much,
# so that the next round does add a level.
LEAST_TIGHTENING = 1.1

# --- Evidence for a mesh error: evidence.py -------------------------------------------------------
# Looser values make false claims in benchmarks/false_claims.py, and tighter ones more levels.

# The most that one level may keep of the last one's error
DECAY = 0.8
# The most that one level is believed to gain. More may be luck in its few samples.
MOST_GAIN = 8.0
# A fall to this share is about what refinement aims at, and achieves only once all is resolved.
STEEP_FALL = 0.25
# Shares of the tolerance. A small error need only grow by less than the factor below, since other
# functionals take the cells. A negligible one may do anything.
SMALL_ERROR = 0.1
SMALL_ERRORS_GROWTH = 1.25
NEGLIGIBLE_ERROR = 1e-3
# The difference between two levels may be this many times the sum of their residuals' estimates.
RESIDUAL_AGREEMENT = 1.5

# --- The error budget on the user's mesh: budget.py -----------------------------------------------
# Judge these by tests/uq/estimators/, and by the ratio to the budget in benchmarks/false_claims.py.

# The least order of convergence that is assumed; a jump in the data gives about this.
SLOWEST_ORDER = 0.5
# Nominal seconds of a solve above which the budget does without a second refinement
DEAR_SOLVE = 2.0
# A difference between meshes is sampled until it is so many standard errors, or until it has so
# many samples.
DIFFERENCE_SIGNIFICANCE = 4
MOST_DIFFERENCE_SAMPLES = 64
# The check on adapted meshes makes at most so many levels. One may always take so many seconds.
MOST_CHECKS = 16
CHEAP_CHECK = 0.3
# The adapted meshes may differ from the user's by this many times the claim before it is withdrawn.
BUDGET_AGREEMENT = 3.0
# Below that, their gap replaces the claim, with this margin for its few samples.
BUDGET_MARGIN = 1.2

# Near a threshold, the mesh error is at least so many times what adapted meshes change there.
BUDGET_OF_CHANCES = 1.5

# --- The mesh check and the laws: mesh_check.py, carry.py, laws.py --------------------------------
# Judge these by tests/uq/estimators/test_mesh_check.py and by benchmarks/mesh_check.py.

# A change by this share of an answer is a warning. It lies between the 1% that must raise none and
# the 10% that must, with room for the check's own error.
ALARM = 0.05
# An answer is not resolved if its change may be so many alarms, and is not known to be.
UNRESOLVED = 2.0
# A change by this share of the half-width is lost in the sampling error, and raises none.
LOST_IN_INTERVAL = 0.25
# Near 1, a probability's alarm is relative to so many times its complement.
NEAR_CERTAIN = 10.0
# A parameter's posterior mean must also move by this share of its posterior deviation.
PARAMETER_ALARM = 0.5
# Refining ends once the better values are sure to this share of the alarm, or of their gap.
SETTLED = 0.15
SETTLED_GAP = 0.2
# A threshold tightens its functional's alarm down to this share, beyond which only atoms lie.
SHARPEST_THRESHOLD = 1e-3
# The check may take this share of the run's nominal time. It may always take the first number of
# seconds, and never more than the second and so many solves.
CHECK_SHARE = 0.125
CHECK_SECONDS = 3.6, 30.0
CHECK_SOLVES = 100
# The first level may overrun by this factor, since without it there is no check at all.
FIRST_OVERRUN = 1.5
# A better mesh is solved without tables, at so many times its usual cost. A tighter tolerance in
# time, and a posterior's counterpart, each cost the other factor on top.
BETTER_COST = 2.0
DEARER = 4.0
# The samples that are solved on the better mesh, besides two at each of the first few thresholds
FEWEST_CARRIED = 4
MOST_CARRIED = 64
MOST_MARKS = 4
# More are solved while their noise is above this share of the alarm. So many of its standard errors
# count as doubt.
QUIET_NOISE = 0.5
NOISE_IN_DOUBT = 1.5
# The points and shifts of a small summand that shows a distribution, good to a few per cent
FEW_POINTS = 32
FEW_SHIFTS = 4
# A mean breaks a law if it lies outside the range of the data by this share of itself.
OUT_OF_RANGE = 0.01

# --- Truncation of the field: truncation.py -------------------------------------------------------
# Judge these by tests/uq/estimators/test_blind_spots.py, and by the kind `omitted_modes` of
# benchmarks/false_claims.py.

FIRST_TERMS = 16
MOST_TERMS = 1024
# On a mesh with fewer unknowns for each term, the modes in question would not show.
UNKNOWNS_PER_TERM = 16
# Variance that was not tried counts twice: small eddies, for one, do more than large ones.
UNTRIED_SAFETY = 2.0
# A share of the field's variance. Less than this cannot hide a tolerance of a few per cent.
MUCH_VARIANCE = 0.05
# The most samples that are spent to tell the omitted terms' effect from noise
MOST_TRUNCATION_SAMPLES = 256
# Terms stop growing if even the most would leave this many times the error that is aimed at.
HOPELESS = 16.0
# The share of the tolerance that a whole field's grid may take. Halving its cells is dear, and
# only halves the error.
GRID_SHARE = 0.35

# --- The error in time: time_error.py -------------------------------------------------------------
# Judge these by tests/fem/transient/, and by the family `fronts` of benchmarks/false_claims.py.

# The share of the tolerance that it may take. It is small since a digit costs only a few solves.
TIME_SHARE = 0.03
# Each trial tightens the tolerance in time so many times, down to the second number. Rounding
# would keep the comparison with a still tighter one from converging.
TIME_TIGHTENING = 30.0
TIGHTEST_TIME = 2e-10

# --- Probabilities and quantiles: risk.py, near_threshold.py --------------------------------------
# Judge these by the tests of coverage in tests/uq/estimators/.

# The share of a half-width that the cheap samples may take, if they are corrected
CHEAP_SHARE = 0.8
WEIGHTS_SHARE = 0.45  # and that which the finer levels' weights may take, in a posterior
# Where no tolerance asks for more, corrections grow until they widen an interval by this factor.
# They take about as many solves as the mean's correction, within these bounds.
UNASKED_WIDENING = 1.3
UNASKED_SOLVES = 64, 512
# Once the cheap samples alone take this share of the half-width, more corrections cannot help.
EXHAUSTED_SHARE = 0.95
# The samples nearest to a threshold that measure the cheap model's error, and the first chosen
PILOT_SAMPLES = 8
FIRST_CHOICES = 16
# A sample within this many times a level's largest error of the threshold goes to the next level.
UNSURE = 5.0

# --- Sobol' indices: sensitivity.py ---------------------------------------------------------------
# Each input costs one more solve for each sample.

# Up to so many inputs each get an index. Of more, the leading ones do, and the rest share one.
MOST_INPUTS = 12
LEADING_INPUTS = 6
# With fixed points, a correction grows only while it has this share of the variance. It may always
# take so many samples.
DOMINANT_SHARE = 0.5
CHEAP_INDEX_SAMPLES = 64
