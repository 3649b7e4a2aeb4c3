"""python -m benchmarks [NAME ...]. Exits with 1 if a target is missed."""

import sys
import warnings

import fem_sdre as fs
from benchmarks.full_gains import full_gains, whole_command
from benchmarks.reduced_gains import online_stage, reduced_gains
from benchmarks.scaling import long_run, mesh_size, million, two_ranks
from benchmarks.single_gain import single_gain

DEFAULT = (
    full_gains,
    whole_command,
    reduced_gains,
    online_stage,
    mesh_size,
    two_ranks,
    long_run,
    single_gain,
)
ALL = {benchmark.__name__: benchmark for benchmark in (*DEFAULT, million)}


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
