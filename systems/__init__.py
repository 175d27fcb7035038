"""Ready-made plants. Those for traffic are in `loopwright.systems.traffic`."""

from loopwright.systems.cart_pole import CartPole
from loopwright.systems.chasing_cars import ChasingCars
from loopwright.systems.cruise import CruiseCar
from loopwright.systems.dc_motor import DCMotor
from loopwright.systems.quadruple_tank import QuadrupleTank

__all__ = ["CartPole", "ChasingCars", "CruiseCar", "DCMotor", "QuadrupleTank"]
