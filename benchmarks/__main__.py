"""python -m benchmarks [NAME ...]. Exits with 1 if a target is missed."""

import sys
import warnings

import fem_sdre as fs
from benchmarks import (
    batches,
    builds,
    endurance,
    estimates,
    fitting,
    full_gains,
    many_sensors,
    optimal,
    reduced_gains,
    release,
    scaling,
    single_gain,
)

DEFAULT = (
    *(full_gains.full_gains, full_gains.wider_gains, full_gains.whole_command),
    *(reduced_gains.reduced_gains, reduced_gains.online_stage, single_gain.single_gain),
    *(release.old_scenarios, release.controller_step, scaling.mesh_size, scaling.long_run),
    many_sensors.many_sensors,
    *(optimal.optimal_step, optimal.constrained_step),
    *(fitting.fit_speed, fitting.fit_battery, fitting.fit_rows),
)
LONG = (
    *(estimates.online_coverage, scaling.wake_from_the_wall),
    *(release.large_squares, release.large_cube, scaling.solid_size, scaling.two_ranks),
    *(scaling.wake, scaling.million, endurance.endurance, builds.conda_forge),
    *(fitting.fit_coverage, fitting.fit_terms, batches.cure_seeds),
)
ALL = {benchmark.__name__: benchmark for benchmark in (*DEFAULT, *LONG)}


def main(names: list[str]) -> int:
    if unknown := set(names) - set(ALL):
        raise SystemExit(f"Unknown benchmark {unknown.pop()}. Valid: {', '.join(ALL)}.")
    warnings.simplefilter("ignore", fs.SdreWarning)
    warnings.filterwarnings("ignore", category=RuntimeWarning, module="pymor")
    missed = 0
    for benchmark in [ALL[name] for name in names] or DEFAULT:
        for found in benchmark():
            target = f"at {'most' if found.at_most else 'least'} {found.target:g}"
            verdict = "met" if found.met else "MISSED"
            print(f"{found.what}: {found.value:.3g} ({target}: {verdict})\n    {found.detail}")
            sys.stdout.flush()
            missed += not found.met
    return int(missed > 0)


sys.exit(main(sys.argv[1:]))
