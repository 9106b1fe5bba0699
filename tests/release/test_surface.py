"""Every public name, parameter, default and flag of each release is still there.

More may be added. A failure here breaks users' code: mend the package, and leave the record alone.
"""

import argparse
import dataclasses
import inspect
import json
import pkgutil
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import mrakit
import mrakit.cli

RELEASED = {
    path.parent.name: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(Path(__file__).parent.glob("*/surface.json"))
}
POSITIONAL = ("positional_only", "positional_or_keyword", "var_positional")
#: The methods that scikit-learn lends and the manual promises. Its others vary with its version.
INHERITED = ("fit_transform", "get_feature_names_out", "get_params", "set_output", "set_params")


def public_modules():
    names = [each.name for each in pkgutil.iter_modules(mrakit.__path__)]
    return ["mrakit", *(f"mrakit.{name}" for name in names if not name.startswith("_"))]


def resolve(path):
    module, name = path.rsplit(".", 1)
    return getattr(import_module(module), name)


def describe_parameters(function):
    """Return ``{name: "kind"}`` or ``{name: "kind = default"}``, in the order of the signature."""
    return {
        name: each.kind.name.lower()
        + ("" if each.default is each.empty else f" = {each.default!r}")
        for name, each in inspect.signature(function).parameters.items()
        if name not in ("self", "cls")
    }


def describe_class(cls):
    """Return what users can call, read and catch, wherever among its bases a class gets it."""
    methods, attributes = {}, []
    for name in dir(cls):
        owner = next((base for base in cls.__mro__ if name in vars(base)), object)
        # scikit-learn writes a set_<method>_request into every subclass.
        is_own = owner.__module__.startswith("mrakit") and not name.endswith("_request")
        if name.startswith("_") or not (is_own or name in INHERITED):
            continue
        if inspect.isroutine(member := getattr(cls, name)) and callable(member):
            methods[name] = describe_parameters(member) if is_own else {}
        else:
            attributes.append(name)
    if dataclasses.is_dataclass(cls):
        attributes += [field.name for field in dataclasses.fields(cls)]
    bases = [
        base.__name__
        for base in cls.__mro__[1:-1]
        if base.__module__ == "builtins"
        or base.__name__ in ("Aligner", "BaseEstimator", "TransformerMixin")
    ]
    return {
        "bases": bases,
        "abstract": sorted(getattr(cls, "__abstractmethods__", ())),
        "parameters": {} if issubclass(cls, BaseException) else describe_parameters(cls),
        "methods": methods,
        "attributes": sorted(set(attributes)),
    }


def fitted_attributes(name):
    if name == "SemidefiniteAlignment":
        pytest.importorskip("cvxpy")
    shifts = np.arange(12) % 6
    X = np.array([np.roll([0, 4, 2, 1, 0, -1], shift) for shift in shifts])
    X = X + 0.1 * np.random.RandomState(0).standard_normal(X.shape)
    model = getattr(mrakit, name)().fit(X, shifts)
    public = [each for each in dir(model) if each.endswith("_") and not each.startswith("_")]
    return [each for each in public if hasattr(model, each)]


def command_parsers():
    """Return the parser of ``mrakit`` and of each sub-command, as ``main`` builds them."""
    stop = {"autospec": True, "side_effect": SystemExit}
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_known_args", **stop) as parse,
        pytest.raises(SystemExit),
    ):
        mrakit.cli.main(["--help"])
    parser = parse.call_args.args[0]
    (commands,) = (each.choices for each in parser._actions if each.nargs == argparse.PARSER)
    return {"mrakit": parser} | {f"mrakit {name}": each for name, each in commands.items()}


def describe_command(parser):
    """Return each argument by each of its spellings. Positional ones go by their place."""
    described, place = {}, 0
    for action in parser._actions:
        place += not action.option_strings
        for spelling in action.option_strings or [f"positional {place}"]:
            described[spelling] = {
                "default": repr(action.default),
                "nargs": action.nargs,
                "const": repr(action.const),
                "required": action.required,
                "repeats": isinstance(action, argparse._AppendAction),
                "choices": None if action.choices is None else list(action.choices),
            }
    return described


def describe_package():
    """Return the whole record. An object that several modules export is described once."""
    modules = {name: sorted(import_module(name).__all__) for name in public_modules()}
    paths = {}
    for module, names in modules.items():
        for name in names:
            paths.setdefault(resolve(f"{module}.{name}"), f"{module}.{name}")
    return {
        "modules": modules,
        "functions": {
            path: describe_parameters(each)
            for each, path in paths.items()
            if inspect.isfunction(each)
        },
        "classes": {
            path: describe_class(each) for each, path in paths.items() if inspect.isclass(each)
        },
        "fitted": {name: fitted_attributes(name) for name in modules["mrakit.estimators"]},
        "commands": {name: describe_command(each) for name, each in command_parsers().items()},
    }


def broken_parameters(old, new):
    """List the changes to a signature that a call written for the old one could notice."""
    broken = []
    for name, was in old.items():
        kind, _, default = was.partition(" = ")
        new_kind, _, new_default = new.get(name, "").partition(" = ")
        if name not in new:
            broken.append(f"{name} is gone")
        elif new_kind not in (kind, "positional_or_keyword") or default not in ("", new_default):
            broken.append(f"{name} was {was}, and is {new[name]}")
    before, after = ([n for n in each if each[n].startswith(POSITIONAL)] for each in (old, new))
    if after[: len(before)] != before:
        broken.append(f"the positional parameters were {before}, and are {after}")
    return broken + [
        f"{name} is new and has no default"
        for name, now in new.items()
        if name not in old and " = " not in now and not now.startswith("var_")
    ]


def broken_flags(old, new):
    """List the changes to a command that a line written for the old one could notice."""
    broken = [f"{flag} is gone" for flag in old if flag not in new]
    broken += [
        f"{flag} is new and required" for flag in new if flag not in old and new[flag]["required"]
    ]
    for flag in (each for each in old if each in new):
        for key, was in old[flag].items():
            now = new[flag][key]
            if key == "choices":
                is_kept = now is None or (was is not None and set(was) <= set(now))
            else:
                is_kept = now == was or (key == "required" and not now)
            if not is_kept:
                broken.append(f"{flag}: {key} was {was}, and is {now}")
    return broken


def lost(old, new):
    return [name for name in old if name not in new]


def released(section):
    """Run a test on each name in a section of each release's record, with what it was."""
    return pytest.mark.parametrize(
        ("name", "old"),
        [
            pytest.param(name, old, id=f"{version}-{name}")
            for version, record in RELEASED.items()
            for name, old in record[section].items()
        ],
    )


@pytest.mark.parametrize("version", ["1.0.0", "1.1.0"])
def test_the_record_has_every_section(version):
    assert list(RELEASED[version]) == ["modules", "functions", "classes", "fitted", "commands"]


@released("modules")
def test_a_module_exports_every_released_name(name, old):
    module = import_module(name)
    exported = [each for each in module.__all__ if hasattr(module, each)]
    assert lost(old, exported) == []


@pytest.mark.parametrize("module", ["mrakit.aligners", "mrakit.estimators", "mrakit.manifold"])
def test_a_class_is_the_same_by_either_import_path(module):
    for name in {name for record in RELEASED.values() for name in record["modules"][module]}:
        assert resolve(f"{module}.{name}") is getattr(mrakit, name), name


@released("functions")
def test_a_function_takes_every_released_call(name, old):
    assert broken_parameters(old, describe_parameters(resolve(name))) == []


@released("classes")
def test_a_class_keeps_its_released_parameters_methods_and_attributes(name, old):
    new = describe_class(resolve(name))
    broken = broken_parameters(old["parameters"], new["parameters"])
    for key in ("bases", "methods", "attributes"):
        broken += [f"{each} is gone from the {key}" for each in lost(old[key], new[key])]
    broken += [f"subclasses must now write {n}" for n in lost(new["abstract"], old["abstract"])]
    for method, was in old["methods"].items():
        if method in new["methods"] and method not in INHERITED:
            changes = broken_parameters(was, new["methods"][method])
            broken += [f"{method}: {each}" for each in changes]
    assert broken == []


@released("fitted")
def test_a_fit_sets_every_released_attribute(name, old):
    assert lost(old, fitted_attributes(name)) == []


@released("commands")
def test_a_command_takes_every_released_flag(name, old):
    flags = describe_command(command_parsers()[name])
    assert broken_flags(old, flags) == []


@pytest.mark.parametrize(
    ("changed", "is_compatible"),
    [
        pytest.param(lambda X, y=1, z=0, *, a=2: 0, True, id="trailing parameter"),
        pytest.param(lambda X, y=1, *, b=0, a=2: 0, True, id="new keyword"),
        pytest.param(lambda X=None, y=1, *, a=2: 0, True, id="new default"),
        pytest.param(lambda X, y=1: 0, False, id="removed"),
        pytest.param(lambda X, z=0, y=1, *, a=2: 0, False, id="inserted"),
        pytest.param(lambda X, *, y=1, a=2: 0, False, id="made keyword-only"),
        pytest.param(lambda X, y=1, *, a=3: 0, False, id="changed default"),
        pytest.param(lambda X, y=1, *, a=2, b: 0, False, id="new and required"),
    ],
)
def test_a_signature_may_only_grow(changed, is_compatible):
    old = describe_parameters(lambda X, y=1, *, a=2: 0)
    assert (broken_parameters(old, describe_parameters(changed)) == []) == is_compatible


@pytest.mark.parametrize(
    ("spellings", "options", "is_compatible"),
    [
        pytest.param(["-k", "--kind", "--sort"], {}, True, id="new spelling"),
        pytest.param(["-k", "--kind"], {"choices": "abc"}, True, id="new choice"),
        pytest.param(["--kind"], {}, False, id="lost spelling"),
        pytest.param(["-k", "--kind"], {"choices": "a"}, False, id="lost choice"),
        pytest.param(["-k", "--kind"], {"default": "b"}, False, id="changed default"),
        pytest.param(["-k", "--kind"], {"nargs": 2}, False, id="changed nargs"),
        pytest.param(["-k", "--kind"], {"required": True}, False, id="made required"),
    ],
)
def test_a_flag_may_only_grow(spellings, options, is_compatible):
    old, new, usual = argparse.ArgumentParser(), argparse.ArgumentParser(), {"choices": "ab"}
    old.add_argument("-k", "--kind", **usual)
    new.add_argument(*spellings, **usual | options)
    assert (broken_flags(describe_command(old), describe_command(new)) == []) == is_compatible
