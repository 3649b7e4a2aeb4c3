"""The tuned constants of the constrained planner, each with its reason.

Lengths of states are relative to a typical disturbance, the model's `covariance_root`.
"""

FINE = 8
"""A plan begins with so many single steps. Then its intervals double with each doubling of time."""
INTERVALS, BATCH_INTERVALS = 40, 80
"""About the most intervals of a plan. A batch needs more: its far future decides its start."""
MOVES = 200
"""With many inputs there are fewer intervals, so that the quadratic program has about so many
unknowns, but never fewer than `INTERVALS`."""
TURN, GROWTH = 1.0, 8.0
"""No interval is longer than a growing or lightly damped mode takes for one e-fold or radian. A
horizon that is not given lasts for at most the second number of e-folds."""

NONLINEARITY, HALVINGS = 2e-3, 3
"""An interval is integrated in halves if the nonlinear terms add more than this length to its end,
at most so many times over."""

FIRST_ITERATIONS, ITERATIONS = 60, 3
"""The most linearisations for the first plan, and in each later sample."""
CONVERGED = 3e-3
"""A step that moves no state by more than this length needs no other: its error is of the order of
the square."""
GAPS = 0.1
"""A step is halved if it opens gaps between the intervals that add up to more than this length."""
LEAST_SHARE = 0.1
"""The least share of a step to which oscillations of the iteration may cut it."""

SOFT = 1e-3
"""A breach costs as much as it would to move the most responsive point by 1 / SOFT times as much.
So a limit that can be kept is breached by about SOFT squared of what it holds back."""
ROUNDS, TOLERANCE = 12, 1e-5
"""The most times that points are added to a quadratic program, and the breach that they may leave,
as a share of what a typical disturbance does to the field."""

DEVIATIONS = 3.0
"""The distance that is kept from a limit, in standard deviations of the prediction."""
SOFT_BACK_OFF = 0.03
"""As `SOFT`, for that distance. It moves with the noise, so a firm one makes inputs chatter."""
RETREAT = 2.0
"""Later intervals keep at most the distance that a point has now, or so many times that of the
first interval. A doubt that grows with the state would otherwise drive the plan ever farther."""
BAND_SHARE = 0.4
"""The most of the room between a lower and an upper limit that the distance from each may take."""
