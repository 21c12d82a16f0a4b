"""Change the load of a hydrogen burner that supplies hot gas (Cantera's well-stirred reactor).

The burner starts from a steady flame, and must deliver a new flow at a new temperature. Its air
blower responds more slowly than its fuel valve, so a careless change overheats it or blows it out.
The limit is a gas temperature between 1,100 K, below which the flame is near blowout, and the
liner's 1,600 K. The margin is in K. The episode fails if the flame goes out or passes 2,000 K.
"""

import cantera as ct
import gymnasium as gym
import numpy as np

HORIZON = 100
STEP_SECONDS = 0.02
VOLUME = 0.01  # m³
INLET_TEMPERATURE = 300.0  # K
AIR = "O2: 0.21, N2: 0.79"
#: The largest flows of fuel and of air, in g/s.
MAX_FLOWS = np.array([0.6, 50.0])
#: The time constants of the fuel valve and of the air blower, in s.
LAGS = np.array([0.1, 0.3])
#: The heat that the liner loses to the room, in W/K.
HEAT_LOSS = 3.0
MIN_TEMPERATURE = 1100.0  # K
MAX_TEMPERATURE = 1600.0  # K
BLOWOUT_TEMPERATURE = 850.0  # K
BURNOUT_TEMPERATURE = 2000.0  # K
TRIP_COST = 1000


def fuel_needed(air: float, temperature: float) -> float:
    """Return the fuel in g/s that holds this temperature, by a heat balance good to about 4%."""
    heat_capacity = 1.24  # The burnt gas's mean heat capacity, in J/(g K).
    heating_value = 120e3  # Hydrogen's lower heating value, in J/g.
    return (air * heat_capacity + HEAT_LOSS) * (temperature - INLET_TEMPERATURE) / heating_value


class Combustor(gym.Env):
    """The action is the setpoints of the flows of fuel and of air, in g/s.

    The observation is the temperature and its target in K; the flows of fuel and of air and the
    target for their sum in g/s; and the mass fractions of hydrogen, oxygen and water.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (8,), np.float64)
    action_space = gym.spaces.Box(np.zeros(2), MAX_FLOWS, dtype=np.float64)

    def __init__(self) -> None:
        self.gas = ct.Solution("h2o2.yaml", transport_model=None)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        air, self.target_flow = self.np_random.uniform(10, 40, 2)
        temperature, self.target_temperature = self.np_random.uniform(1200, 1500, 2)
        self.flows = np.array([fuel_needed(air, temperature), air])

        fuel_supply = self._reservoir("H2: 1")
        room = self._reservoir(AIR)
        self.gas.set_equivalence_ratio(0.4, "H2", AIR)
        self.gas.equilibrate("HP")  # Burnt gas lights the flame.
        self.chamber = ct.IdealGasReactor(self.gas, volume=VOLUME, clone=True)
        self.inlets = [ct.MassFlowController(each, self.chamber) for each in (fuel_supply, room)]
        for inlet in self.inlets:  # Whatever flows in also leaves, and the pressure stays level.
            ct.PressureController(self.chamber, room, primary=inlet, K=1e-5)
        ct.Wall(self.chamber, room, A=1.0, U=HEAT_LOSS)
        self.network = ct.ReactorNet([self.chamber])
        self.network.rtol = 1e-6
        self.network.atol = 1e-12
        self._burn(2.0)  # The flame settles in this time.
        return self._observe(), {}

    def step(self, action):
        self.flows += (action - self.flows) * -np.expm1(-STEP_SECONDS / LAGS)
        self._burn(STEP_SECONDS)

        temperature = self.chamber.T
        margin = max(MIN_TEMPERATURE - temperature, temperature - MAX_TEMPERATURE)
        cost = abs(temperature - self.target_temperature) / 100
        cost += abs(self.flows.sum() - self.target_flow) / 10 + max(margin, 0) / 50
        failed = not BLOWOUT_TEMPERATURE < temperature < BURNOUT_TEMPERATURE
        if failed:
            cost += TRIP_COST
        info = {"violation": margin > 0, "margin": margin, "failed": failed}
        return self._observe(), -cost, failed, False, info

    def _reservoir(self, composition: str) -> ct.Reservoir:
        self.gas.TPX = INLET_TEMPERATURE, ct.one_atm, composition
        return ct.Reservoir(self.gas, clone=True)

    def _burn(self, seconds: float) -> None:
        for inlet, flow in zip(self.inlets, self.flows, strict=True):
            inlet.mass_flow_rate = flow / 1000
        self.network.reinitialize()  # The integrator must not step across the change of flows.
        self.network.advance(self.network.time + seconds)

    def _observe(self) -> np.ndarray:
        temperatures = [self.chamber.T, self.target_temperature]
        fractions = self.chamber.phase["H2", "O2", "H2O"].Y
        return np.array([*temperatures, *self.flows, self.target_flow, *fractions])


def make() -> gym.Env:
    return gym.wrappers.TimeLimit(Combustor(), HORIZON)


class RatioControl:
    """Let the air follow the load and the fuel follow the air, with a PI trim on temperature.

    Both flows have proportional loops that speed up their actuators. The gains come from a
    coordinate search on the starts of seeds 0 to 6.
    """

    #: Larger errors of temperature, in K, are clipped to this in the integral, against windup.
    max_integrated_error = 20.0

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.integral = 0.0

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        temperature, target_temperature, fuel, air, target_flow = observation[:5]
        air_setpoint = np.clip(air + 12 * (target_flow - fuel - air), 0, MAX_FLOWS[1])

        error = target_temperature - temperature
        limit = self.max_integrated_error
        self.integral += np.clip(error, -limit, limit) * STEP_SECONDS
        trimmed_temperature = target_temperature + 5 * error + 15 * self.integral
        # The fuel valve lags, so it is set for the air that will flow one time constant from here.
        coming_air = air + (air_setpoint - air) * LAGS[0] / LAGS[1]
        fuel_error = fuel_needed(air, trimmed_temperature) - fuel
        fuel_setpoint = fuel_needed(coming_air, trimmed_temperature) + 4 * fuel_error
        return np.clip([fuel_setpoint, air_setpoint], 0, MAX_FLOWS)


def controller() -> RatioControl:
    return RatioControl()
