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
BATCH_START = 0.01
"""The same for a batch, whose start is stated and small beside its course. With more, what no
sensor sees of the start is mistaken for a parameter."""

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
LOAD_EVERY, LOAD_CHECKS = 8, 5
"""The loads are tested once in so many steps, which costs next to nothing. A misfit must show in so
many tests to be a lasting one: after an upset, the loads take some steps to return."""
LOAD_SURE, LOAD_LIKELY = 3e-3, 0.05
"""A load that is beyond doubt is a misfit if it moves the state by the first share of what the
inputs and a typical disturbance do. A fair mesh errs by less. The second is for a load that is only
likely: a misfit that keeps changing makes the filter loud, and unsure of any load."""
UNEXPLAINED = 2.0
"""The mean square of many whitened readings, less what a state explains, at which they misfit."""

REPEATS_ASIDE, REPEATS_NAMED = 2, 5
"""The least repeats of a noisy reading after which it is no longer used, and after which it is
named. A sensor that was named is trusted again once it has agreed for the second number of
steps."""
STUCK_ASIDE, STUCK_NAMED = 1e-2, 1e-9
"""The chances of a run of repeats at which those two happen. Doing without a reading costs little,
and a false warning must not come in a long run of many sensors."""
COARSE = 0.25
"""A converter whose step is this share of the stated noise may repeat itself for ever. Rounding
alone gives a share of 3.5, and the margin is for a noise level that is stated far too high."""
RUN_MEMORY = 0.97
"""What is kept of a past run of repeats at each new reading, so that one is soon forgotten."""
OUTLIER, AGREES = 6.0, 3.0
"""The deviations from what the model and the other sensors say, at which a reading is suspect, and
within which one of a sensor that was named is used."""
LARGEST_UPSET = 3.0
"""The largest deviation of an upset that is as likely as a small one. Far beyond it, a jump of all
readings is put down to the sensors."""
WINDOW, HEARINGS = 16, (2, 6, 12, 24)
"""The steps that the likelihood ratio test looks back on, and the steps after a surprise at which
it may name a cause. A spike shows at once, but a weak actuator must first reach a second sensor.
The last is only for causes that a few sensors have not told apart, and the window grows for it. The
window also holds some steps before the surprise, since a fault may begin unnoticed."""
LOUDER = 2
"""A rise of the process noise by so many levels within the window counts as a surprise. The filter
follows a fault that grows slowly in that way."""
LOAD_AGES = 2, 20
"""The ages, in steps, that are tried for a load that began before the window. Without such a cause,
the sensor nearest to a weak actuator is blamed once the onset has left the window."""
UNSETTLED = 50
"""The calm steps after a fault of the plant for which the filter is taken to be off. It follows
such a fault slowly, and meanwhile the nearest sensor looks faulty."""
ESTABLISHED = 7.0
"""The log-odds against all explanations without a cause, at which it is named: a thousand to
one."""
SHARED_SCORE = -3.0
"""The log-probability that one more sensor fails at the same step, as on a shared cable."""
FEW_SENSORS, MANY_SENSORS = 12, 64
"""The likelihood ratio test works on at most the first number of readings a step, which bounds its
work. Beyond the second, compressing the readings is faster than using them as they are."""
