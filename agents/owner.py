"""What prosumers and producers share: they read their meters, forecast, and pose the standard site's problem."""

from collections.abc import Sequence

import numpy as np

from dercosim.agents.forecast import Outlook
from dercosim.agents.journal import Journal
from dercosim.agents.site import Meter, SiteProblem
from dercosim.models.arrays import Bools
from dercosim.models.clock import Clock
from dercosim.models.plant import Conditions, Devices, Reading


class Owners:
    def __init__(
        self, clock: Clock, names: Sequence[str], devices: Devices, outlook: Outlook, journal: Journal
    ) -> None:
        self.names = np.array(names)
        self._clock, self._devices, self._outlook, self._journal = clock, devices, outlook, journal
        battery = devices.battery
        self._energy_kwh = battery.initial_kwh
        outside = (battery.initial_kwh < battery.min_kwh) | (battery.initial_kwh > battery.max_kwh)
        what = "the battery starts outside its range; optimisers bring it back at full power"
        journal.note(0, "battery_range", self.names[outside[:, 0]], what)

    def observe(self, step: int, reading: Reading) -> None:
        self._outlook.observe(step, reading)
        self._energy_kwh = reading.energy_kwh

    def _expected(self, step: int) -> Conditions:
        return self._outlook.predict(step, self._clock.horizon_end(step))

    def _problem(self, step: int, devices: Devices, meter: Meter, expected: Conditions, convex: Bools) -> SiteProblem:
        problem = SiteProblem(
            hours=self._clock.hours,
            devices=devices,
            meter=meter,
            load_kw=expected.load_kw,
            load_kvar=expected.load_kvar,
            available_kw=np.clip(expected.available_kw, 0, devices.pv_inverter.kva),
            energy_kwh=self._energy_kwh,
            direction=np.zeros_like(expected.load_kw),
            convex=convex,
        )
        what = "the battery cannot reach final_soc within the horizon; optimisers charge it as far as it goes"
        self._journal.note(step, "end_target", self.names[problem.short_of_target()], what)
        return problem
