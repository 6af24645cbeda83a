"""What a release promises: its interface, and the answers of the fits that it saved.

tests/api/release holds both for release 0.1.0 (commit 1bf3c38), and must never be written again. For a later release,
run this file into a new folder, with that release's code on the path:

    PYTHONPATH=path/to/release python tests/release.py FOLDER
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import click
import numpy as np
import pandas as pd

import vcjax
from vcjax.cli import main

# The release's docstrings call these internal. Users get a Fit or a Model from a function, not from its constructor.
INTERNAL = {
    "Fit": {"__init__", "design", "result", "options", "settings", "requested_df"},
    "Model": {"__init__", "arrays", "engine", "patterned"},
}


def signature(function):
    """The name, kind and default of each argument. A required one has None for its default."""
    arguments = [p for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")]
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in arguments]


def members(cls, instance=None):
    """A signature for each public method, and None for each attribute."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("vcjax")]
    names = {name for base in own for name in vars(base)} | set(getattr(instance, "__dict__", ()))
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    public = {name for name in names if name in ("__init__", "__len__", "_repr_html_") or not name.startswith("_")}
    found = {}
    for name in sorted(public - INTERNAL.get(cls.__name__, set())):
        value = getattr(cls, name, None)
        found[name] = signature(value) if inspect.isfunction(value) or inspect.ismethod(value) else None
    return found


def instances(fit):
    """An object of each class that sets attributes in its constructor."""
    ids = ["a", "b", "c"]
    return {
        "Fit": fit,
        "Pedigree": vcjax.Pedigree(pd.DataFrame({"id": ids, "sire": [None, None, "a"], "dam": [None, None, "b"]})),
        "Kernel": vcjax.Kernel(np.eye(3), ids),
        "SparseInverse": vcjax.SparseInverse(np.eye(3), ids),
        "Genotypes": vcjax.Genotypes(np.array([[0, 1], [1, 2], [2, 0]]), ids),
    }


def flags(command):
    """Each spelling of each flag, and each positional argument by its place."""
    found = {}
    for place, parameter in enumerate(command.params):
        info = parameter.to_info_dict()
        default = info["default"] if isinstance(info["default"], str | int | float) else None
        about = {key: info.get(key) for key in ("required", "multiple", "nargs", "is_flag")}
        about |= {"default": default or None, "choices": list(info["type"].get("choices", ()))}
        spellings = [*parameter.opts, *parameter.secondary_opts]
        found |= dict.fromkeys([f"argument {place}"] if isinstance(parameter, click.Argument) else spellings, about)
    return found


def interface(fit):
    objects, context = instances(fit), click.Context(main)
    exported = {name: getattr(vcjax, name) for name in vcjax.__all__}
    classes = {name: value for name, value in exported.items() if inspect.isclass(value)}
    return {
        "functions": {name: signature(value) for name, value in exported.items() if name not in classes},
        "classes": {name: members(cls, objects.get(name)) for name, cls in classes.items()},
        "bases": {
            name: [base.__name__ for base in cls.__mro__[1:]]
            for name, cls in classes.items()
            if issubclass(cls, Exception)
        },
        "status": {status.name: int(status) for status in vcjax.Status},
        "commands": {"": flags(main)}
        | {name: flags(main.get_command(context, name)) for name in main.list_commands(context)},
    }


def simulated():
    """Four records on each of 24 animals, with their pedigree and markers."""
    rng = np.random.default_rng(2)
    ids = [f"a{i:02}" for i in range(24)]
    parents = {
        side: [None] * 8 + [ids[i] for i in rng.choice(pool, 16)]
        for side, pool in (("sire", range(4)), ("dam", range(4, 8)))
    }
    animal, x = np.repeat(np.arange(24), 4), rng.uniform(1, 9, 96).round(2)
    data = pd.DataFrame({"id": np.array(ids)[animal], "t": np.tile([1, 2, 3, 4], 24), "x": x})
    data["f"] = rng.choice(["low", "mid", "top"], 96)
    data["y"] = (10 + np.sin(x) + 1.5 * rng.normal(size=24)[animal] + rng.normal(size=96)).round(3)
    data["z"] = (data["y"] / 2 + rng.normal(size=24)[animal] + rng.normal(size=96)).round(3)
    data["w"] = rng.integers(1, 4, 96)
    data.loc[[5, 50], "z"] = np.nan
    return data, pd.DataFrame({"id": ids} | parents), rng.integers(3, size=(24, 60))


def cases():
    """The formula, table and options of each fit. Most have df="none", which spares the tests a compilation."""
    data, pedigree, markers = simulated()
    dyestuff, sleepstudy = vcjax.sample_data("dyestuff"), vcjax.sample_data("sleepstudy")
    one_way, animal, quick = "Yield ~ 1 + (1 | Batch)", "y ~ x + (1 | id)", {"df": "none"}

    def related(source):
        return quick | {"relationship": {"id": source}}

    return {
        "plain": (one_way, dyestuff, {}),
        "slopes": ("Reaction ~ Days + (Days | Subject)", sleepstudy, {"df": "kenward-roger"}),
        "pinned": (one_way, dyestuff, quick | {"method": "ml", "fix": {"Residual": 2000.0}}),
        "pedigree": (animal, data, related(vcjax.Pedigree(pedigree))),
        "kernel": (animal, data, related(vcjax.genomic_relationship(markers, pedigree["id"]))),
        "genotypes": (animal, data, related(vcjax.Genotypes(markers, pedigree["id"])) | {"engine": "iterative"}),
        "residual": ("y ~ x", data, quick | {"residual": "ar1(t | id)"}),
        "traits": ("cbind(y, z) ~ x + (1 | id)", data, quick),
        "recipes": (
            "y ~ ns(x, 3) + f * poly(t, 2) + scale(z) + offset(log(x)) + (1 | id)",
            data,
            quick | {"weights": "w"},
        ),
        "factors": ("y ~ bs(x, df = 4) + factor(t) + I(x > 5) + (1 | id) + (1 | id:f)", data, quick),
        "anova": (one_way, dyestuff, {"method": "anova"}),
        "minque": (one_way, dyestuff, {"method": "minque"}),
        "corbeil-searle": (one_way, dyestuff, {"method": "corbeil-searle"}),
        "method-r": ("y ~ 1 + (1 | id)", data, {"method": "method-r"}),
        "gharraf": (one_way, dyestuff, {"method": "gharraf"}),
        "bayes": (one_way, dyestuff, {"method": "bayes", "draws": 200}),
    }


def _cells(table):
    table = pd.DataFrame(table)
    return {"index": list(map(str, table.index))} | {str(name): column.tolist() for name, column in table.items()}


def answers(name, fit, new):
    """What a user can read from a fit, as JSON values."""
    found = {"report": fit.to_dict(), "summary": str(fit.summary())}
    tables = {"fitted": fit.fitted, "residuals": fit.residuals, "history": fit.history}
    tables |= {"predicted": fit.predict(new), "predicted without effects": fit.predict(new, random=False)}
    tables |= {f"effects of {term}": table for term, table in fit.random_effects.items()}
    if fit.method in ("reml", "ml"):
        tables["anova"] = fit.anova()
    if name in ("plain", "slopes", "pedigree", "kernel"):  # these rebuild the model from the file
        tables |= {f"blups of {term}": table for term, table in fit.blups.items()}
    if fit.method == "bayes":
        tables["posterior"] = fit.derive("share = Batch / (Batch + Residual)")
    return found | {key: _cells(table) for key, table in tables.items()}


def record(folder):
    for name, (formula, data, options) in cases().items():
        fit = vcjax.fit(formula, data, **options)
        fit.save(folder / f"{name}.vcjax")
        new = data.iloc[::7].reset_index(drop=True)
        new = new.assign(**{column: new[column] + 0.25 for column in ("x", "Days") if column in new})
        saved = {"new": new.to_dict("list"), "answers": answers(name, fit, new)}
        (folder / f"{name}.json").write_text(json.dumps(saved) + "\n")
        if name == "plain":
            (folder / "interface.json").write_text(json.dumps(interface(fit)) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
