"""All that is public stays for good. A change here is a promise, so add to these lists with care and never remove."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import gridsolve as gs
from gridsolve.calibration.result import Calibration
from gridsolve.cli import parser
from gridsolve.modelling.layout import Layout
from gridsolve.modelling.states import StateSpace
from gridsolve.modelling.tracer import trace
from gridsolve.running import run_file
from gridsolve.solution.accuracy import Accuracy
from gridsolve.solution.distribution.result import Distribution
from gridsolve.solution.moments import Responses

DOCS = Path(__file__).parents[1] / "docs"
KINDS = (gs.Bellman, gs.Equilibrium, gs.HJB)
NAMES = """
    AccuracyWarning Bellman Box Discrete Equilibrium GridsolveError HJB HTCondor InputError Logit Markov Mock Normal
    Number OptimalStopping Pilots Solution SolveError SparseGrid SparseInterpolant Variables
    calibrate interp load maximum minimum resume rouwenhorst solve status sweep tauchen where write_dag
"""
MODELS = {  # The class, its parameters, its states and its policy.
    "growth": "Growth: sectors beta delta zeta psi gamma eta: k theta: c l inv",
    "portfolio": "Portfolio: stocks gamma tau mu sigma correlation quadrature: x r: buy sell",
    "brock-mirman": "BrockMirman: alpha beta: k z: c",
    "irbc": "IRBC: countries irreversible beta alpha delta sigma rho phi: k z: kp lam",
    "olg": "OLG: generations beta gamma alpha: a zeta dep tax_l tax_c: s v",
    "olg-analytic": "OLGAnalytic: generations beta gamma alpha: a zeta dep: s v",
    "huggett": "Huggett: rho r gamma: a z: c",
    "two-asset": "TwoAsset: rho gamma ra chi0 chi1 w: b a z: c d",
    "housing": "Housing: rho gamma ra chi0 chi1 w rh theta sigma: b a h z: c d d_h",
    "two-asset-6d": "TwoAsset6D: rho gamma ra chi0 chi1 w theta sigma: b a z: c d",
}
SOLVE = "settings accuracy budget backend workers solver device start_from"
POOL = "workers * memory disk python container packages gpu_workers schedd collector job_seconds patience submit_lines"
CALLS = {
    "solve": f"model out * {SOLVE} progress",
    "sweep": f"model out * vary cases {SOLVE} progress",
    "calibrate": f"model out * free residuals starts {SOLVE.removesuffix(' start_from')} progress",
    "write_dag": f"model out * {SOLVE}",
    "resume": "run * backend workers max_iterations budget progress",
    "load": "run model",
    "status": "run",
    "where": "condition if_true if_false",
    "maximum": "a b",
    "minimum": "a b",
    "interp": "x xp fp",
    "rouwenhorst": "n rho sigma * mean",
    "tauchen": "n rho sigma * mean width",
    "Box": "* size **",
    "Logit": "values scale",
    "Markov": "* transition rates size **",
    "Discrete": "* probabilities size **",
    "Normal": "* correlation points rule size **",
    "HTCondor": POOL,
    "Pilots": f"{POOL} lifetime",
    "Mock": "workers * seed faults black_holes task_seconds job_seconds match_seconds",
    "SparseGrid": "box level basis",
    "SparseInterpolant": "grid surpluses",
}
SHARED = "approximation level threshold max_level tolerance max_iterations"
SETTINGS = {
    "Bellman": f"{SHARED} degree stretch basis batch horizon starts howard",
    "Equilibrium": f"{SHARED} degree stretch basis batch horizon damping anderson",
    "HJB": f"{SHARED} points max_points refine_by combine split time_step",
}
MEMBERS = {  # A method's arguments, or None for an attribute.
    "Bellman": {
        **dict.fromkeys(("states", "shocks", "choices"), ""),
        **dict.fromkeys(("controls", "terminal", "guess"), "s"),
        **dict.fromkeys(("reward", "discount", "equalities", "inequalities", "probabilities"), "s u"),
        "transition": "s u shock",
        "continuation": "s u shock value",
        "aggregate": "s u expected",
    },
    "Equilibrium": {
        **dict.fromkeys(("states", "shocks", "measured_on"), ""),
        **dict.fromkeys(("controls", "terminal", "guess"), "s"),
        **dict.fromkeys(("equations", "outputs", "errors"), "s u E"),
        "transition": "s u shock",
        "expectations": "s u s_next u_next",
        "indicator": "surplus",
        "steady_state": "**",
    },
    "HJB": {
        **dict.fromkeys(("controls", "discount", "boundary", "guess"), "s"),
        **dict.fromkeys(("reward", "drift", "volatility"), "s u"),
        "states": "",
        "policy": "s dv",
    },
    "Solution": {
        **dict.fromkeys(("settings", "accuracy", "notes")),
        "value": "* extrapolate **",
        "policy": "* extrapolate **",
        "evaluate": "points",
        "simulate": "periods * paths seed start shocks",
        "check": "* points seed start",
        "distribution": "* paths periods seed start",
        "moments": "* paths periods seed start",
        "impulse_response": "impulse periods * paths seed start",
        "plot": "what * along **",
        "report": "out",
        "save": "out",
    },
    "SparseGrid": {
        **dict.fromkeys(("basis", "box", "dimensions", "levels", "levels_by_dimension", "points")),
        "basis_matrix": "points",
        "coarsen": "keep",
        "count": "dimensions level basis",
        "fit": "values",
        "from_arrays": "arrays",
        "locate": "other",
        "refine": "where max_level",
        "to_arrays": "",
    },
    "SparseInterpolant": {
        **dict.fromkeys(("grid", "surpluses", "values")),
        "coarsen": "threshold indicator",
        "evaluate": "points values gradients hessians * dimensions",
        "extend": "grid values",
        "gradient": "points",
        "hessian": "points",
        "integral": "",
        "refine": "function threshold max_level indicator",
    },
    **{
        name: {}
        for name in ("Box", "Logit", "Markov", "Discrete", "Normal", "GridsolveError", "InputError", "SolveError")
    },
}
RESULTS = {
    Accuracy: dict.fromkeys(("target", "estimate", "met")),
    Calibration: {**dict.fromkeys(("settings", "residuals", "solution", "table", "notes")), "plot": "* ax"},
    Distribution: {"quantiles": "name shares t", "gini": "name t", "plot": "name * ax"},
    Responses: {"table": None, "errors": None, "plot": "names * ax"},
}
FLAGS = {
    "solve": "--set --accuracy --budget --solver --device --start-from --out --backend --workers",
    "resume": "--set --budget --backend --workers",
    "sweep": "--set --accuracy --budget --solver --device --start-from --vary --cases --out --backend --workers",
    "calibrate": "--set --accuracy --budget --solver --device --free --residuals --starts --out --backend --workers",
    "status": "--json",
    "eval": "--model",
    "check": "--model --points --seed --start --json",
    "simulate": "--model --periods --paths --seed --start --out",
    "report": "--model --out",
    "dag": "--set --accuracy --budget --solver --device --start-from --out --workers",
    "models": "--set",
    "doctor": "--backend",
}


def parameters(function):
    """The names, with * before those that must be named, and ** for any others."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        words.append("**" if parameter.kind is parameter.VAR_KEYWORD else parameter.name)
    return " ".join(word for word in words if word != "self")


def settings(kind):
    return [field.name for field in dataclasses.fields(kind)] if issubclass(kind, KINDS) else []


def test_the_names():
    assert sorted(gs.__all__) == NAMES.split()
    assert all(getattr(getattr(gs, name), "__name__", "Number") == name for name in gs.__all__)
    assert list(gs.models._BY_NAME) == list(MODELS)
    assert sorted(gs.models.__all__) == sorted(entry.partition(":")[0] for entry in MODELS.values())


def test_the_arguments():
    assert {name: parameters(getattr(gs, name)) for name in CALLS} == CALLS


@pytest.mark.parametrize("name", MEMBERS)
def test_the_members_of_a_class(name):
    cls = getattr(gs, name)
    public = {member for member in dir(cls) if not member.startswith("_")} - {*settings(cls), *dir(Exception)}
    found = {member: getattr(cls, member) for member in public}
    assert {member: parameters(it) if callable(it) else None for member, it in found.items()} == MEMBERS[name]


@pytest.mark.parametrize("cls", RESULTS, ids=lambda cls: cls.__name__)
def test_the_members_of_a_result(cls):
    found = {member: parameters(it) for member, it in vars(cls).items() if callable(it) and not member.startswith("_")}
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    assert dict.fromkeys(fields) | found == RESULTS[cls]


@pytest.mark.parametrize("name", SETTINGS)
def test_the_settings_of_a_kind(name):
    kind, page = getattr(gs, name), (DOCS / f"{name.lower()}.md").read_text("utf-8")
    assert set(settings(kind)) - set(kind._unused) == set(SETTINGS[name].split())
    assert [member for member in MEMBERS[name] if not re.search(rf"[`.]{member}\b", page)] == []


@pytest.mark.parametrize("name", MODELS)
def test_the_parameters_and_variables_of_a_built_in_model(name):
    model = gs.models._BY_NAME[name]
    numerical = settings(next(kind for kind in KINDS if issubclass(model, kind)))
    meta = trace(model(generations=4) if "generations" in settings(model) else model(), {}).meta
    own = [setting for setting in settings(model) if setting not in numerical]
    states, policy = StateSpace.from_json(meta["spaces"][0]).layout, Layout.from_json(meta["policy"])
    assert ": ".join(map(" ".join, ([model.__name__], own, states.names, policy.names))) == MODELS[name]


def test_the_keys_of_a_run_file():
    assert sorted(run_file.KEYS) == [
        "accuracy",
        "backend",
        "budget",
        "device",
        "model",
        "pool",
        "settings",
        "solver",
        "workers",
    ]


def test_the_commands_and_their_flags():
    [commands] = (action.choices for action in parser.build()._actions if action.choices)
    assert {name: " ".join(re.findall(r"--[\w-]+", found.format_usage())) for name, found in commands.items()} == FLAGS


def test_the_manual_has_every_name_and_command():
    api, commands = ((DOCS / page).read_text("utf-8") for page in ("api.md", "commands.md"))
    assert [name for name in NAMES.split() if not re.search(rf"[`.]{name}\b", api)] == []
    assert [name for name in FLAGS if f"gridsolve {name}" not in commands] == []
