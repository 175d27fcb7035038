"""The user's own data: demand tables, and MFDs fitted to measurements."""

from loopwright.systems.traffic.data.demand import read_demand
from loopwright.systems.traffic.data.fitting import Fit, fit_mfd
from loopwright.systems.traffic.data.measurements import read_scatter
from loopwright.systems.traffic.data.scatter import Scatter

__all__ = ["Fit", "Scatter", "fit_mfd", "read_demand", "read_scatter"]
