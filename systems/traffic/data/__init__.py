"""The user's own data: demand tables, and MFDs fitted to measurements."""

from loopwright.systems.traffic.data.demand import read_demand
from loopwright.systems.traffic.data.fitting import Fit, fit_mfd
from loopwright.systems.traffic.data.measurements import read_scatter

__all__ = ["Fit", "fit_mfd", "read_demand", "read_scatter"]
