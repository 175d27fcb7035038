"""The user's own data: demand tables, and MFDs fitted to measurements."""

from loopwright.systems.traffic.data.demand import read_demand

__all__ = ["read_demand"]
