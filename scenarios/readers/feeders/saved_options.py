"""The power-flow options that a pandapower net keeps in `user_pf_options`. Each is obeyed, or rejected by name."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dercosim.scenarios.readers.text import some

# These change the circuit, and pandapower's conversion obeys them. The values are runpp's defaults.
_OF_THE_CIRCUIT = {
    "trafo_model": "t",
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "neglect_open_switch_branches": False,
}
# Each of these holds a static generator's power within two columns of its table.
_OF_GENERATORS = {"enforce_p_lims": "p_mw", "enforce_q_lims": "q_mvar"}
# Whether these can be obeyed depends on their value, and on what the net holds.
_CONDITIONAL = {"voltage_depend_loads", "trafo_loading", "distributed_slack", "run_control", "tdpf", "ac", "mode"}
# These steer pandapower's own solver, or concern only elements and options that are rejected anyway.
_WITHOUT_EFFECT = {
    *("algorithm", "max_iteration", "tolerance_mva", "init", "init_vm_pu", "init_va_degree", "init_results"),
    *("numba", "lightsim2grid", "use_umfpack", "permc_spec", "recycle", "v_debug", "only_v_results"),
    *("check_connectivity", "copy_constraints_to_ppc", "delta", "delta_q", "p_lim_default", "q_lim_default"),
    *("switch_rx_ratio", "trafo3w_losses", "tdpf_delay_s", "tdpf_update_r_theta"),
}


def saved_options(net: Any) -> dict[str, Any]:
    return dict(net.get("user_pf_options") or {})


def circuit_options(net: Any) -> dict[str, Any]:
    """Return the arguments with which pandapower converts the net as `runpp(net)` would."""
    saved = saved_options(net)
    options = {name: saved.get(name, default) for name, default in _OF_THE_CIRCUIT.items()}
    # As an argument "auto" depends on the voltage level, but runpp takes a saved "auto" for true.
    options["calculate_voltage_angles"] = bool(options["calculate_voltage_angles"])
    return options


def option_issues(net: Any) -> Iterator[str]:
    """Yield an issue for each saved option that cannot be obeyed."""
    saved = saved_options(net)
    for name, value in saved.items():
        if reason := _objection(net, name, value):
            yield f"its saved option {name} = {value!r:.40} {reason}; remove it from user_pf_options"
    if saved.get("consider_line_temperature") and len(net.line) and "temperature_degree_celsius" not in net.line:
        yield "its saved option consider_line_temperature needs the lines' temperature_degree_celsius; add that column"


def obey_options(net: Any) -> Iterator[str]:
    """Hold the static generators within their limits where the options ask for it, and say which options count."""
    saved = saved_options(net)
    for name, power in _OF_GENERATORS.items():
        if saved.get(name):
            lowest, highest = _generator_limits(net.sgen, power)
            net.sgen[power] = net.sgen[power].clip(lowest, highest)
    defaults = _OF_THE_CIRCUIT | dict.fromkeys(_OF_GENERATORS, False) | {"voltage_depend_loads": True}
    obeyed = [f"{name} = {saved[name]!r}" for name, default in defaults.items() if saved.get(name, default) != default]
    if obeyed:
        yield f"the net's saved power-flow options are obeyed: {', '.join(obeyed)}"


def _objection(net: Any, name: str, value: Any) -> str | None:
    """Return why an option cannot be obeyed, or None if it can."""

    def count_in_service(kind: str) -> int:
        return int(net[kind].in_service.astype(bool).sum())

    if name not in {*_OF_THE_CIRCUIT, *_OF_GENERATORS, *_CONDITIONAL, *_WITHOUT_EFFECT}:
        return "is not one of pandapower's known options"
    if name == "trafo_model" and value not in ("t", "pi"):
        return 'is neither "t" nor "pi"'
    if name == "trafo_loading" and value != "current" and count_in_service("trafo"):
        return "cannot be obeyed, as ratings limit currents here"
    if name == "distributed_slack" and value and count_in_service("ext_grid") > 1:
        return "cannot be obeyed, as each source supplies what flows from it"
    if name == "run_control" and value and count_in_service("controller"):
        return "cannot be obeyed, as the net's controllers are not run"
    if name == "tdpf" and value:
        return "cannot be obeyed, as a line's temperature does not follow its current here"
    if (name == "ac" and not value) or (name == "mode" and value != "pf"):
        return "cannot be obeyed, as the grid is always an AC power flow"
    varying = _limited_in_time(net, _OF_GENERATORS[name]) if name in _OF_GENERATORS and value else []
    if varying:
        return f"cannot be obeyed for sgen {some(varying)}, as a profile or a capability curve would meet its limits"
    return None


def _generator_limits(generators: pd.DataFrame, power: str) -> tuple["pd.Series[float]", "pd.Series[float]"]:
    """Return the lowest and the highest power of each generator, which are infinite where the net states none."""
    limits = generators.reindex(columns=[f"min_{power}", f"max_{power}"]).astype(float)
    return limits[f"min_{power}"].fillna(-np.inf), limits[f"max_{power}"].fillna(np.inf)


def _limited_in_time(net: Any, power: str) -> list[int]:
    """Return the static generators whose limits cannot be applied once and for all to their saved power."""
    generators = net.sgen[net.sgen.in_service.astype(bool)]
    optional = generators.reindex(columns=["profile", "reactive_capability_curve"])
    lowest, highest = _generator_limits(generators, power)
    # A profile takes the power anywhere between 0 and its saved value.
    meets_limit = (generators[power].clip(upper=0) < lowest) | (generators[power].clip(lower=0) > highest)
    varying = optional.profile.notna() & meets_limit
    if power == "q_mvar":
        varying |= optional.reactive_capability_curve.isin([True])
    return list(generators.index[varying])
