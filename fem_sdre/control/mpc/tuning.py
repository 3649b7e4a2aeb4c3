"""The tuned constants of model predictive control, each with its reason.

A constant stays only if switching it off does harm: benchmarks/ablation.py measures that.
"""

FINE = 8
"""A plan begins with so many single steps, and is renewed after them. Then its intervals double
with each doubling of time. With two, the law takes twice as long for the same cost."""
INTERVALS, LONG_PLAN = 64, 256
"""The most intervals of a plan that chooses its own horizon, and of one with the user's."""
SETTLED = 1e-3
"""The horizon lasts at least until this share of a disturbance's cost is left in the linearised
loop. A shorter one misses changes of the setpoints."""
REST = 0.01
"""It then goes on until at most this share of the cost is left to the terminal cost."""
GAIN_ERROR = 0.03
"""How much long intervals may change the first gain, as they do for a lightly damped oscillation.
The cost changes by about the square."""
NEW_BLOCKING = 0.3
"""The relative change of the Riccati solution after which the intervals are chosen again."""

NONLINEARITY = 0.01
"""An interval is halved if the nonlinear terms add more to it than this share of the largest
distance from the target."""
JUMP = 0.1
"""The same share for a jump of the target, which a long interval would move to one of its ends."""
BROKEN = 0.5
"""The same share for a single step, which cannot be halved. Beyond it the model is blowing up."""
RUNAWAY = 10.0
"""A state that gets so many times farther from the target, in length and in cost, is lost.
Without this, a plant that the input limits cannot hold would drift off with no warning."""
ROUND_OFF = 1e-6
"""A distance from the target below this share of a state's size is not worth resolving."""

TRIALS = 4
"""The most forward passes in one step. A search that needs more goes on in the next."""
CONVERGED = 1e-3
"""A saving below this share of the plan's cost is not worth a forward pass."""

SURPRISE = 0.02
"""A departure from the plan that costs more than this share of it is beyond its linear feedback."""
UNUSUAL, MEMORY = 10.0, 10
"""To renew the plan, it must also cost so many times the mean of so many last departures. Otherwise
noise would renew it in every step."""
REVISED = 0.05
"""An estimate that changes by this share of its range outdates the plan."""
FAR_WORSE = 1.3
"""A plan that spends this many times what SDRE would, over the length of a run, is warned of."""
