"""A thermostat that rests its heater after each spell, and hands it to a person for a while."""

from loopwright.blocks import ODE, Pulse, StateMachine, Switch
from loopwright.compose import Diagram, simulate

machine = StateMachine(
    ["idle", "heating", "locked", "manual"],
    [
        ("*", "manual", "by_hand"),
        ("manual", "locked", "not by_hand"),
        ("idle", "heating", "temperature <= low"),
        ("heating", "locked", "temperature >= high"),
        ("locked", "idle", "elapsed >= lockout"),
    ],
    outputs={"heat": {"heating": 1}, "manual": {"manual": 1}},
    constants={"low": 19.5, "high": 20.5, "lockout": 300},
)

d = Diagram()
thermostat, heater = d.add("thermostat", machine), d.add("heater", Switch())
room = d.add("room", ODE(lambda x, u: (5 + 25 * u - x) / 2400, x0=20.0, unit="degC"))
d.connect(d.add("by_hand", Pulse(start=1500, width=900)), thermostat.by_hand)
d.connect(d.add("knob", Pulse(start=1500, width=600, amplitude=0.8)), heater.u1)
d.connect(thermostat.manual, heater.condition)
d.series(thermostat.heat, heater, room, thermostat)

result = simulate(d, t_end=3600, dt=5)
for time, change in result.events:
    print(f"{time:7.1f} s  {change}")
result.plot(room, heater, thermostat.state, path="thermostat.png")
