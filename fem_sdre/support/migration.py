"""Opens the pickles of release 1.1, which are format version 1.

Those name that release's internal modules and classes. `OldModules` serves the modules that are
gone, with an empty stand-in for each class. `from_version_1` then takes from the stand-ins what
the present state needs. Warm starts and the optimal law's plan are left behind, and found again
in the next step.
"""

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_GONE = {
    "core": "errors forecast model ranks scheme setting stage steady stepper",
    "control": "aim erratic interval optimal outlook pace plan search watch",
    "estimation": "bank briefing filter honesty hypotheses noises observer prediction propagation",
    "reduced": "exponential",
    "riccati": "conserved history lyapunov newton",
}
_MOVED = {
    "Setting": "dynamics.setting.Setting",
    "Table": "dynamics.setting.Table",
    "Target": "dynamics.model.Target",
    "Bank": "estimation.filter_bank.FilterBank",
    "_rejoined": "support.ranks.rejoined",
}
"""What lives on with the same fields. So do the public names."""
_RENAMED = {"jolt": "feedthrough_cost", "spread": "covariance_root", "leftover": "truncation_error"}
_INTERNAL = "briefing estimator law _aim _earlier _last _no_input _state _steps _watch"
"""A controller's attributes that are migrated. Any other is kept as it is."""


class _StandIn:
    def __init__(self, *arguments: Any) -> None:
        """A named tuple's entries are dropped: the migration reads none that is not `_MOVED`."""


def _old_name(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    if name in (package := import_module("fem_sdre")).__all__:
        return getattr(package, name)
    if name in _MOVED:
        module, _, name = _MOVED[name].rpartition(".")
        return getattr(import_module(f"fem_sdre.{module}"), name)
    return type(name, (_StandIn,), {})


class OldModules:
    """An import hook, for the end of `sys.meta_path`."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        match name.split("."):
            case ["fem_sdre", "core"]:
                return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
            case ["fem_sdre", room, module] if module in _GONE.get(room, "").split():
                return ModuleSpec(name, self)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """An ordinary module will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _old_name


def from_version_1(kind: str, old: dict[str, Any]) -> dict[str, Any]:
    """The present state of the public class `kind`, from the attributes that it had."""
    if kind == "Controller":
        return _controller(old)
    return {_RENAMED.get(name, name.lstrip("_")): value for name, value in old.items()}


def _fields(old: Any) -> dict[str, Any]:
    return {name.lstrip("_"): value for name, value in vars(old).items()}


def _record(kind: str, old: Any = None, **changes: Any) -> dict[Any, Any]:
    """With the fields that the `old` object has, under the names that they still have."""
    return {None: kind, **({} if old is None else _fields(old)), **changes}


def _controller(old: dict[str, Any]) -> dict[str, Any]:
    config, ekf, aim, law = (_fields(old[n]) for n in ("briefing", "estimator", "_aim", "law"))
    time, faults = old["_steps"] * old["dt"], ekf["observer"].faults
    plans, steady = "search" in law, _fields(aim["steady"])["last"]
    bank, kept = ekf["bank"], slice(ekf["noises"].b.start)  # the sensors' errors were states too
    estimator = _record(
        "MultipleModelEkf",
        old["estimator"],
        time=time,
        bank=bank._replace(a=bank.a[:, kept], S=bank.S[:, kept], P=bank.P[:, kept, kept]),
        trend=_record("TrendTest", ekf["drift"]),
        whiteness=_record("WhitenessTest", ekf["misfit"]),
        faults=faults and _record("Faults", faults),
    )
    selector = _record(
        "TargetSelector",
        old["_aim"],
        steady=_record("SteadyStates", last=steady and (_record("_Ask", steady[0]), steady[1])),
    )
    mpc, sdre = {"terminal": (law["linear"] or [None])[0]}, {"gain": law.get("gain")}
    compensator = _record(
        "Compensator",
        time=time,
        state=_record("State", old["_state"]),
        selector=selector,
        log=_record("WarningLog", config["log"]),
        monitor=_record("BasisMonitor", old["_watch"]),
        estimator=_record("WeakRegression", ekf=estimator),
        law=_record("MpcLaw", **mpc) if plans else _record("RiccatiLaw", **sdre),
    )
    added = {"loads": ekf["noises"].D, "end": float("inf"), "revision": 0}
    return {
        "attributes": {name: value for name, value in old.items() if name not in _INTERNAL.split()},
        "model": config["reduced"],
        "config": _record("Configuration", old["briefing"], **added),
        "law": "optimal" if plans else "sdre",
        "scheme": config["scheme"],
        "samples": old["_steps"] + (old["_last"] is not None),
        "input": old["_last"],
        "compensator": compensator,
    }
