import time
from typing import ClassVar

import mosaik
import mosaik_api_v3
import pandas as pd
import pytest

import dercosim as dc
from dercosim.plugins import PluginError

from support.scenarios import flywheel, household, village, warned


class Hardware(mosaik_api_v3.Simulator):
    """A battery that gives half of its order, and may be slow about it."""

    stamps: ClassVar = []

    def __init__(self):
        super().__init__(
            {
                "type": "time-based",
                "models": {"Battery": {"public": True, "params": ["slow_s", "gain"], "attrs": ["order_w", "power_w"]}},
            }
        )

    def create(self, num, model, slow_s=0, gain=0.5):
        self.slow_s = slow_s
        self.gain = gain
        return [{"eid": "rack", "type": model}]

    def step(self, time_s, inputs, max_advance):
        self.stamps.append(time.perf_counter())
        time.sleep(self.slow_s * (time_s == 7200))
        self.power_w = self.gain * sum(inputs["rack"]["order_w"].values())
        return time_s + 3600

    def get_data(self, outputs):
        return {"rack": {"power_w": self.power_w}}


def with_hardware(**keys):
    wires = [
        dc.Connection(attribute="order_w", site="home", quantity="order_kw", scale=1000),
        dc.Connection(attribute="power_w", site="home", quantity="measured_kw", scale=0.001),
    ]
    return household(
        simulators=[
            dc.Simulator(name="rig", python=Hardware, model="Battery", model_parameters=keys, connections=wires)
        ]
    )


def test_our_sites_and_controller_keep_the_limits_of_mosaik_pandapower():
    scenario = village()
    seen = {}
    net = scenario.grid.source

    class Probe(mosaik_api_v3.Simulator):
        """A simulator that notes its inputs."""

        def __init__(self):
            super().__init__(
                {"type": "time-based", "models": {"Probe": {"public": True, "params": [], "attrs": ["Vm[pu]"]}}}
            )

        def create(self, num, model):
            return [{"eid": "probe", "type": model}]

        def step(self, time_s, inputs, max_advance):
            seen[time_s] = {
                int(source.rpartition("-")[2]): vm_pu for source, vm_pu in inputs["probe"]["Vm[pu]"].items()
            }
            return time_s + 3600

    config = {"grid": {"python": "mosaik_components.pandapower:Simulator"}}
    options = {"cache": False, "max_loop_iterations": 1000, "skip_greetings": True, "configure_logging": False}
    settings = {"time.start": "2022-06-15T11:00:00", "time.duration": "3h", "time.horizon": "6h"}
    with mosaik.World(config, **options) as world, dc.attach(world, scenario, settings=settings) as ours:
        buses = {each.eid: each for each in world.start("grid", step_size=3600).Grid(net=net).children}
        probe = world.start(mosaik.starters.PythonStarter(Probe), "probe").Probe()
        for site in scenario.prosumers:
            bus = buses[f"Bus-{site.bus}"]
            world.connect(
                ours.sites[site.name],
                bus,
                ("p_kw", "P_load[MW]"),
                ("q_kvar", "Q_load[MVar]"),
                transform=lambda kw: kw / 1e3,
            )
            world.connect(bus, probe, "Vm[pu]")
        world.run(until=ours.until, print_progress=False)
    theirs = pd.DataFrame(seen).T[:3]
    assert theirs.to_numpy() == pytest.approx(
        ours.result().buses.pivot(index="time", columns="bus", values="vm_pu")[theirs.columns], abs=1e-6
    )
    assert theirs.max().max() == pytest.approx(1.05, abs=2e-4)


def test_a_flywheel_shows_each_step_of_its_secondary_controller():
    seen = []

    class Probe(mosaik_api_v3.Simulator):
        """A simulator that notes its inputs."""

        def __init__(self):
            model = {"public": True, "params": [], "attrs": ["power", "energy"]}
            super().__init__({"type": "time-based", "models": {"Probe": model}})

        def create(self, num, model):
            return [{"eid": "probe", "type": model}]

        def step(self, time_s, inputs, max_advance):
            seen.append([sum(inputs["probe"][name].values()) for name in ("power", "energy")])
            return time_s + 150

    wires = [
        dc.Connection(attribute="power", site="wheel", quantity="p_kw"),
        dc.Connection(attribute="energy", site="wheel", quantity="energy_kwh"),
    ]
    probe = dc.Simulator(name="probe", python=Probe, model="Probe", connections=wires)
    scenario = village(substations=[flywheel(export_limit_kw=20)], simulators=[probe])
    settings = {"time.start": "2022-06-15T13:00:00", "time.duration": "1h", "coordinator.kind": "none"}
    recorded = dc.run(scenario, settings=settings).substations[["flywheel_kw", "energy_kwh"]]
    assert recorded.flywheel_kw.nunique() > 2
    assert seen[: len(recorded)] == pytest.approx(recorded.to_numpy())
    with pytest.raises(dc.InputError, match="a flywheel lacks it; use p_kw or energy_kwh"):
        dc.check(scenario, settings={"simulators.probe.connections.0.quantity": "pv_kw"})


def test_a_world_that_would_lose_inputs_is_refused():
    with (
        mosaik.World({}, skip_greetings=True, configure_logging=False) as world,
        pytest.raises(dc.InputError, match="cache=False"),
    ):
        dc.attach(world, household()).__enter__()


SCENARIO = """
time = { start = 2022-06-15, step = "1h", duration = "3h" }
market.day_ahead = 0.1
coordinator.kind = "none"
prosumers = [{ name = "home", load = 1, pv = { power = 0, inverter_kva = 4 } }]

[[simulators]]
name = "weather"
STARTER
parameters = { sim_start = "2022-06-15 00:00:00", datafile = "sun.csv" }
model = "Data"
connections = [{ attribute = "W", site = "home", quantity = "available_kw", scale = 0.001 }]
"""
IN_PROCESS = 'python = "mosaik_csv:CSV"'


@pytest.fixture
def sunny(tmp_path):
    (tmp_path / "sun.csv").write_text(
        "time,W\n" + "".join(f"2022-06-15 0{hour}:00,{w}\n" for hour, w in enumerate([500, 2000, 9000, 0, 0]))
    )

    def write(starter=IN_PROCESS):
        (tmp_path / "scenario.toml").write_text(SCENARIO.replace("STARTER", starter))
        return tmp_path

    return write


@pytest.mark.parametrize(
    "starter",
    [IN_PROCESS, """cmd = '%(python)s -c "import mosaik_csv; mosaik_csv.main()" %(addr)s'"""],
    ids=["python", "cmd"],
)
def test_mosaik_csv_feeds_a_prosumer(sunny, starter):
    assert dc.run(sunny(starter)).sites.p_kw.tolist() == [0.5, -1, -3]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"simulators.weather.model": "Date"}, "did you mean 'Data'"),
        ({"simulators.weather.connections.0.site": "hom"}, "did you mean 'home'"),
        ({"simulators.weather.connections.0.attribute": "kW"}, "simulators.weather: .*kW"),
        ({"simulators.weather.python": "mosaik_cvs:CSV"}, "cannot be imported"),
    ],
)
def test_a_simulator_that_does_not_fit_is_bad_input(sunny, settings, message):
    with pytest.raises(dc.InputError, match=message):
        dc.run(sunny(), settings=settings)


def test_hardware_takes_the_orders_and_its_measurements_count():
    assert dc.run(with_hardware()).sites.battery_kw[:2].tolist() == pytest.approx([0.5, -0.25], abs=1e-3)
    with pytest.raises(PluginError, match="feeds home at step 0: measured_kw gave NaN"):
        dc.run(with_hardware(gain=float("nan")))


def test_a_paced_run_waits_for_the_wall_clock_and_reports_a_missed_deadline():
    Hardware.stamps.clear()
    started = time.perf_counter()
    result = dc.run(with_hardware(slow_s=1.2), settings={"execution.speed": 3600})
    assert all(stamp - started > step - 0.01 for step, stamp in enumerate(Hardware.stamps[:4]))
    assert Hardware.stamps[2] - Hardware.stamps[1] > 0.1
    assert warned(result)["missed_deadline"]["worst"]["by"] >= 0.19
    assert pd.Timestamp("2022-06-15T00:00Z") in set(result.events.time)
