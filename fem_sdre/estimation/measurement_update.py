"""The measurement update of a bank of filters, with the chi-squared test of its best one."""

from typing import NamedTuple

from fem_sdre.estimation import tuning
from fem_sdre.estimation.consistency import chi_squared_limit
from fem_sdre.estimation.filter_bank import FilterBank, Innovation, Observation
from fem_sdre.support import Array


class Correction(NamedTuple):
    """The `bank` after the readings that were `used`, if there were any. The best filter's squared
    innovation was `excess` times what the test allows. Many readings are compressed, and `rest`
    is then the whitened part of them that no state explains."""

    bank: FilterBank
    innovation: Innovation | None = None
    used: Observation | None = None
    excess: float = 0.0
    rest: Array | None = None

    @property
    def surprising(self) -> bool:
        if self.excess > 1 or self.rest is None:
            return self.excess > 1
        return bool(abs(self.rest).max() > tuning.OUTLIER)


def correct(
    prior: FilterBank, best: int, data: Observation, without: Array, fixed: bool = False
) -> Correction:
    """`without` marks the readings to leave out, and `best` numbers the filter to test. `fixed` is
    as for `FilterBank.corrected`."""
    if without.all():
        return Correction(prior)
    if without.any():
        data = data.only(~without)
    rest, columns = None, data.H.shape[1] + data.G.shape[1]
    if len(data.H) > max(tuning.MANY_SENSORS, columns) and data.covariance.ndim == 1:
        data, rest = data.compressed(prior.a[best], prior.P[best])
    bank, innovation = prior.corrected(data, fixed)
    excess = innovation.squares[best] / chi_squared_limit(len(data.H))
    return Correction(bank, innovation, data, float(excess), rest)
