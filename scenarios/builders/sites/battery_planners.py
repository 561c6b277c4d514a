"""From a planner's keys to the planner, and to the constraints that it adds to its site's problem."""

from typing import Any, NamedTuple

import numpy as np

from dercosim.agents.optimisation.algebra.model import import_solver
from dercosim.agents.planners import dp_abugchem, loss_models, milp_silva, milp_tenfen, nlp_aaslid
from dercosim.agents.plugins.guard import PluginError
from dercosim.agents.plugins.planner import PluginPlanner
from dercosim.agents.site.general.premises import Planner, SiteConstraint
from dercosim.models.battery.ageing import life_lost
from dercosim.models.battery.losses import Losses
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.sites.battery_physics import BatteryPhysics, power_limits
from dercosim.scenarios.keys.batteries import (
    AaslidPlanner,
    AbugchemPlanner,
    LossPlanner,
    OwnPlanner,
    ProducerBattery,
    SilvaPlanner,
    TenfenPlanner,
)
from dercosim.scenarios.keys.fields import Duration, seconds
from dercosim.scenarios.loading import kinds
from dercosim.scenarios.loading.errors import InvalidInput


class PlannerWithConstraints(NamedTuple):
    """A battery's planner, and the constraints and costs that its keys put on the whole site."""

    planner: Planner
    site_constraints: tuple[SiteConstraint, ...] = ()


def make_planner(physics: BatteryPhysics, carbon_kg_per_kwh: Floats) -> PlannerWithConstraints:
    """The planner that a battery's `planner` key describes."""
    match physics.battery.planner:
        case LossPlanner() as keys:
            return _loss_planner(physics, keys)
        case SilvaPlanner() as keys:
            return _silva_planner(physics, keys)
        case TenfenPlanner() as keys:
            return _tenfen_planner(physics, keys)
        case AaslidPlanner() as keys:
            return _aaslid_planner(physics, keys)
        case AbugchemPlanner() as keys:
            return _abugchem_planner(physics, keys, carbon_kg_per_kwh)
        case OwnPlanner() as keys:
            with physics.cache.inputs.issues.catching(f"{physics.key}.planner"):
                return _plugin_planner(physics, keys)
            return _loss_planner(physics, LossPlanner())  # a stand-in lets the checks go on


def _loss_planner(physics: BatteryPhysics, keys: LossPlanner) -> PlannerWithConstraints:
    if keys.kind == "quadratic" and keys.form != "hull":
        import_solver("pyscipopt")
    planner = loss_models.LossModelPlanner(
        limit_s=seconds(keys.time_limit),
        losses=physics.losses(keys.kind),
        how=loss_models.LossFormulation(form=keys.form, segments=keys.segments),
    )
    return PlannerWithConstraints(planner)


def _plugin_planner(physics: BatteryPhysics, keys: OwnPlanner) -> PlannerWithConstraints:
    spec = kinds.plugin_spec("planners", keys.kind, keys.parameters, physics.key)
    planner = PluginPlanner(label=spec.label, own=spec.make(), limit_s=seconds(keys.time_limit))
    try:
        if planner.family == "smooth":
            import_solver("casadi")
    except PluginError as error:
        raise InvalidInput(str(error)) from None
    return PlannerWithConstraints(planner)


def _silva_planner(physics: BatteryPhysics, keys: SilvaPlanner) -> PlannerWithConstraints:
    """The MILP of Silva et al. 2022. Its enhanced model is fitted to the battery's converter and cell."""
    battery = physics.battery
    charging: tuple[milp_silva.Segment, ...]
    discharging: tuple[milp_silva.Segment, ...]
    if keys.model == "enhanced":
        converter = physics.converter
        charging = milp_silva.fit_segments(converter, 1)
        discharging = milp_silva.fit_segments(converter, -1)
        charging_error = milp_silva.segments_error(converter, 1, charging)
        discharging_error = milp_silva.segments_error(converter, -1, discharging)
        error = max(charging_error, discharging_error)
        physics.cache.note(
            f"{physics.key}.planner", f"its two segments fit the converter's losses within {error:.2%} of the rating"
        )
        cell = physics.cell
        c_rate = battery.power_kw / battery.capacity_kwh
        bounds = physics.cache.once(
            (battery.cell, round(c_rate, 4)),
            lambda: (milp_silva.fit_bound(cell, c_rate, -1), milp_silva.fit_bound(cell, c_rate, 1)),
        )
    else:
        charging = (milp_silva.Segment(low=0, high=1, slope=battery.charge_efficiency),)
        discharging = (milp_silva.Segment(low=0, high=1, slope=1 / battery.discharge_efficiency),)
        bounds = None
    wear_slope = _silva_wear_slope(physics)
    cap_kwh = battery.capacity_kwh * milp_silva.daily_wear(battery.end_of_life, keys.lifetime_years)
    planner = milp_silva.SilvaMilpPlanner(
        limit_s=seconds(keys.time_limit),
        charging=charging,
        discharging=discharging,
        bounds=bounds,
        wear_slope=wear_slope,
        daily_wear_kwh=cap_kwh if keys.wear_cap and wear_slope else np.inf,
    )
    return PlannerWithConstraints(planner=planner, site_constraints=_silva_constraints(physics, keys))


def _silva_wear_slope(physics: BatteryPhysics) -> float:
    """The slope of the linear wear, fitted to the battery's table of cycles or else to its law of cycle life."""
    if physics.cycle_table:
        depths, cycles = physics.cycle_table
        life_per_cycle = 1 / cycles
    else:
        depths = np.linspace(0.1, 1, 10)
        life_per_cycle = life_lost(depths, physics.life.factor, physics.life.exponent)
    return milp_silva.wear_slope(depths, life_per_cycle, physics.battery.end_of_life)


def _silva_constraints(physics: BatteryPhysics, keys: SilvaPlanner) -> tuple[SiteConstraint, ...]:
    """The cost of missing a schedule and the duty to inject reactive power, as far as the keys ask for them."""
    key = f"{physics.key}.planner"
    inputs = physics.cache.inputs
    constraints: list[SiteConstraint] = []
    if keys.objective == "deviation":
        schedule_kw = None
        if keys.schedule is not None:
            schedule_kw = inputs.series(f"{key}.schedule", keys.schedule, "power")
        elif not isinstance(physics.battery, ProducerBattery):
            inputs.issues.add(f"{key}.schedule", "is missing; give the net power that the site should draw")
        constraints.append(milp_silva.Deviation(schedule_kw=schedule_kw, cost_per_kwh=keys.deviation_per_kwh))
    elif keys.schedule is not None:
        physics.cache.note(key, 'its schedule has no effect unless its objective is "deviation"')
    if keys.tan_phi is not None:
        if physics.battery.dc_coupled:
            message = "asks for reactive power, which a dc_coupled site does not give; leave one of the two out"
            inputs.issues.add(f"{key}.tan_phi", message)
        tan_phi = inputs.series(f"{key}.tan_phi", keys.tan_phi, "profile")
        generation_tan_phi = float(np.tan(np.arccos(keys.generation_power_factor)))
        constraints.append(milp_silva.ReactiveDuty(tan_phi=tan_phi, generation_tan_phi=generation_tan_phi))
    return tuple(constraints)


def _tenfen_planner(physics: BatteryPhysics, keys: TenfenPlanner) -> PlannerWithConstraints:
    """The MILP of Tenfen et al. 2016, with its penalty on curtailed generation and its reserve."""
    if keys.wear == "quadratic":
        import_solver("pyscipopt")
    planner = milp_tenfen.TenfenMilpPlanner(
        limit_s=seconds(keys.time_limit),
        efficiencies=physics.efficiencies,
        taper=physics.taper,
        tapers=keys.taper or keys.switch_only,
        switch_only=keys.switch_only,
        wear=keys.wear,
        wear_model=physics.wear_model,
        cycles=keys.cycles,
        segments=(keys.soc_segments, keys.charge_segments),
        pulse_per_kw=keys.pulse_per_kw,
    )
    constraints: list[SiteConstraint] = [milp_tenfen.Excess(cost_per_kwh=keys.excess_per_kwh)]
    if keys.reserve is not None:
        reserve = milp_tenfen.Reserve(
            hours=seconds(keys.reserve) / 3600,
            load_error=keys.load_error,
            generation_error=keys.generation_error,
            efficiency=physics.battery.discharge_efficiency,
        )
        constraints.append(reserve)
    return PlannerWithConstraints(planner=planner, site_constraints=tuple(constraints))


def _aaslid_planner(physics: BatteryPhysics, keys: AaslidPlanner) -> PlannerWithConstraints:
    """The charge model or the energy model of Aaslid et al. 2020."""
    key = f"{physics.key}.planner"
    cache = physics.cache
    if not physics.battery.grid_charging:
        reason = "the aaslid planner runs its converter on the grid's power while the battery is empty"
        cure = "leave this key out, or choose another planner"
        cache.inputs.issues.add(physics.key_of("grid_charging"), f"cannot be false, as {reason}; {cure}")
    arguments: dict[str, Any] = {
        "cell": physics.cell,
        "converter": physics.converter,
        "dc_coupled": physics.battery.dc_coupled,
        "limit_s": seconds(keys.time_limit),
        "end_per_kwh": keys.end_value_per_kwh or 0,
    }
    planner: Planner
    if keys.model == "charge":
        import_solver("casadi")
        if keys.fine:
            arguments["fine_steps"] = cache.steps(f"{key}.fine", keys.fine)
            arguments["merged_steps"] = cache.steps(f"{key}.coarse_step", keys.coarse_step)
        planner = nlp_aaslid.ChargePlanner(rule=keys.rule, **arguments)
    else:
        planner = nlp_aaslid.EnergyPlanner(losses=_cell_losses(physics), **arguments)
        if keys.fine:
            cache.note(key, "`fine` has no effect on the energy model, which plans in control steps")
    if keys.hold is None:
        return PlannerWithConstraints(planner)
    return PlannerWithConstraints(planner=planner, site_constraints=(_held_exchange(physics, keys.hold),))


def _cell_losses(physics: BatteryPhysics) -> Losses:
    """The losses which, with those of the converter, give the battery's efficiencies at full power."""
    battery = physics.battery
    loading = physics.full_power_kw / (battery.inverter_kva or battery.power_kw)
    converter_efficiencies = np.array(nlp_aaslid.converter_efficiencies(physics.converter, loading))
    charge, discharge = np.divide(physics.efficiencies, np.maximum(converter_efficiencies, physics.efficiencies))
    if (converter_efficiencies < physics.efficiencies).any():
        reason = f"the converter alone is only {converter_efficiencies[0]:.1%} efficient at full power"
        physics.cache.note(physics.key, f"{reason}, so the energy model plans with less than the efficiencies given")
    return Losses.of("linear", (charge, discharge), 0, 0)


def _held_exchange(physics: BatteryPhysics, hold: Duration) -> SiteConstraint:
    """The constraint that keeps the site's net power level through each stretch of `hold` on the local clock."""
    clock = physics.cache.inputs.clock
    hold_s = physics.cache.steps(f"{physics.key}.planner.hold", hold) * clock.step_s
    local_times = clock.times(-clock.history - 1, clock.data_end).tz_convert(clock.zone).tz_localize(None)
    stretches = local_times.floor(f"{hold_s}s")
    is_new_stretch = stretches[1:] != stretches[:-1]
    is_clock_set_back = local_times[1:] <= local_times[:-1]
    return nlp_aaslid.HeldExchange(begins=np.asarray(is_new_stretch | is_clock_set_back))


def _abugchem_planner(
    physics: BatteryPhysics, keys: AbugchemPlanner, carbon_kg_per_kwh: Floats
) -> PlannerWithConstraints:
    """The dynamic programme of Abugchem et al. 2022, with its price on the emissions of imports."""
    dynamics = physics.dynamics(keys.dynamics)
    limits = power_limits(physics.battery)
    unusable = [level for level in keys.levels if not -limits.discharge_share <= level <= limits.charge_share]
    if unusable:
        listed = ", ".join(f"{level:g}" for level in unusable)
        allowed = f"from {-limits.discharge_share:g} to {limits.charge_share:g}"
        message = f"the battery's limits on charge and discharge rule out {listed}; give levels {allowed}"
        physics.cache.note(physics.key_of("planner.levels"), message)
    planner = dp_abugchem.FinitePlanner(
        levels=np.array(keys.levels),
        switch_cost=keys.switch_cost,
        states=_state_count(physics, keys),
        dynamics=dynamics,
    )
    carbon_weight = dp_abugchem.CarbonWeight(cost_per_kwh=keys.carbon_per_kg * carbon_kg_per_kwh)
    return PlannerWithConstraints(planner=planner, site_constraints=(carbon_weight,))


def _state_count(physics: BatteryPhysics, keys: AbugchemPlanner) -> int:
    """The number of states into which the dynamic programme cuts the capacity."""
    battery = physics.battery
    inputs = physics.cache.inputs
    sizes = [abs(level) for level in keys.levels if level]
    if not sizes:
        return keys.states
    full_step_soc = physics.full_power_kw * inputs.clock.hours * battery.charge_efficiency / battery.capacity_kwh
    states = dp_abugchem.state_count(keys.states, min(sizes) * full_step_soc, len(keys.levels), inputs.clock.horizon)
    full_step_states = full_step_soc * (states - 1)
    key = physics.key_of("planner.levels")
    limit = f"moves the battery by less than one of the {states:,} states that fit in memory"
    cure = "lengthen time.step, shorten time.horizon, or use fewer and larger levels"
    if max(sizes) * full_step_states < 1:
        inputs.issues.add(key, f"a step at any level {limit}; {cure}")
    elif min(sizes) * full_step_states < 1:
        doubt = f"a step at the smallest level {limit}, so the plan may not be the cheapest"
        physics.cache.note(key, f"{doubt}; {cure}")
    return states
