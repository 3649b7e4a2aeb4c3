"""The tuned constants of the extended Kalman filter, each with its reason.

Sizes are relative to a typical disturbance, the model's `covariance_root`. A constant stays only if
switching it off does harm: benchmarks/ablation.py measures that.
"""

GUESS_HEIGHT = 0.3
"""The relative error of the first state's height. Without it, a start of the other sign is put down
to the parameters."""
GUESS_SHAPE = 0.3
"""The error of the first state's shape. With much more, the first steps teach and control less."""
CLOSE_GUESS = 1 / 3
"""Half of the first filters take that error to be so much smaller, so that a good guess pays."""

ITERATIONS = 8
"""The most linearisations in a step. With one, a poor first estimate costs more and lingers."""
SETTLED, SETTLED_EXACTLY = 0.1, 2e-3
"""A step is linearised again if it moves a parameter by this share of half its range. The second
value is for exact measurements, where no noise hides the error of linearising."""
ACCURACY, ACCURACY_EXACTLY = 1e-3, 1e-4
"""The relative tolerance of a prediction in continuous time. Its error counts as process noise, and
with exact measurements it would show in the loads."""
MODEL_ERROR = 1e-5
"""The least error of a step, relative to the distance from the target. Without it, exact data give
error bars that are far too narrow."""
UNCERTAIN, DRAWS = 0.01, 6
"""While the state's deviation is above this size, so many pairs of draws estimate the error of
linearising. Without that, a start of another shape leaves error bars that are too narrow."""
SIGNAL = 3.0
"""A state teaches the parameters only where its square is this many times its own variance. At rest
the estimate is noise, and would teach what the filter believes already."""

LEVEL_RATIO = 2.0
"""The ratio between neighbouring levels of process noise, and so how finely it is found."""
QUIETEST = 22
"""The lowest level, 2e-7. A filter whose noise sank with its state would stop listening."""
BELOW_NOISE = 100.0
"""No level lies more than this factor below the sensors' noise. Lower ones cannot be told apart,
and together would outvote a true one."""
SMOOTH_WEIGHT = 2.0
"""The extra weight of the leading shapes in the process noise. Slow modes carry most of what noise
does to an estimate."""
ISOTROPIC = 0.3
"""The size of a part of the process noise that has no preferred shape, as model errors have none.
Without it, the first estimates of a wake's viscosity are twice as far off."""

NEW_SCORE = -7.0
"""The log-probability of a change of level or of an upset: once in a thousand steps."""
DROPPED_SCORE, MOST_FILTERS = -11.0, 12
"""A filter is dropped at this log-likelihood from the best, or beyond this count, to bound work."""
EXTRA_LEVELS = 3
"""New filters reach so many levels beyond what the innovation suggests, since the sensors see only
a part of a disturbance."""
UPSET_SIZES = 4
"""How many sizes of a sudden disturbance are tried, a decade apart."""
UPSET_NOISE = 1e-2
"""The share of the process noise's covariance in an upset's. It lets the loads change with it."""
LOAD_STEPS = 10.0
"""Loads wander, so that one that grows is followed. In so many steps of a constant load, that moves
the state as far as one step's process noise does."""
LOAD_INPUTS, LOAD_ISOTROPIC = 0.5, 0.03
"""The weights among the loads of the actuators' own shapes, for an actuator that is weak, and of
all other shapes, so that a measured field shows any load."""

TAIL, TAIL_SHARE = 6, 0.5
"""The truncation error, which is the part of the field outside the basis, is taken as that of the
snapshots plus this share of the state's last modes, which are one in so many. A point sensor reads
it, and it disturbs the other modes. Without it, a low rank makes the filter sure and wrong."""
LASTING = 4.0
"""The steps for which that error, or a linearisation's, keeps its sign. White noise that stands for
it needs so much more variance."""
STEP_TRUNCATION = 0.1
"""The share of the snapshots' truncation error that each step adds to all modes alike. Without it,
exact data on a low rank give error bars that are far too narrow."""

RECENT = 0.85
"""What the consistency tests' running sums keep from one step to the next."""
CHANCE = 1.25
"""A trend of this size is common under a right model, and does not widen the error bar. With no
allowance, bars are up to twice too wide. With 1.5 they are too narrow under process noise."""
REPEATS_ASIDE, REPEATS_NAMED = 2, 5
"""Repeats of a noisy reading after which it is no longer used, and after which it is named."""
OUTLIER = 6.0
"""The deviations from what the model and the other sensors say, at which a reading is suspect."""
