"""An estimator as JSON and plain arrays, and back. ``docs/file-formats.md`` gives the format."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mrakit import aligners, estimators
from mrakit._typing import Array
from mrakit.estimators._base import BaseAlignment
from mrakit.io._contents import ReadError, listed, quoted
from mrakit.manifold import PhaseManifold, _KamManifold, _RotationManifold

ESTIMATOR = BaseAlignment | estimators.AutoAlignment
_BUILT_IN = {
    name: getattr(module, name) for module in (aligners, estimators) for name in module.__all__
}
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
# Private attributes, by the names that files have for them. An attribute may be renamed on the
# left; the right is part of the format. One that a later release adds needs a default on its class.
PRIVATE_NAMES = {
    "_channels": "channels",
    "_is_filtered": "filtered",
    "_observation": "observation_model",
    "_scatter": "scatter",
    "_sklearn_output_config": "output",
    "_summary": "moments",
    "_verdict": "verdict",
}


class Encoder:
    """Turns values into JSON, and sets their arrays aside, each named for where it was found."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

    def encode(self, value: Any, place: str = "") -> Any:
        """Return what JSON holds as it is, and anything else as ``{kind: content}``."""
        if isinstance(value, np.bool_ | np.integer | np.floating):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if isinstance(value, bool | int | float | str | None):
            return value
        if type(value) in (list, tuple):
            items = [self.encode(item, f"{place}.{index}") for index, item in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
        if type(value) is dict and all(isinstance(key, str) for key in value):
            return {"dict": self._fields(value, place)}
        return self._object(value, place)

    def _object(self, value: Any, place: str) -> dict[str, Any]:
        if isinstance(value, ESTIMATOR | aligners.Aligner):
            return {"object": self._estimator(value, place)}
        if type(value) in (PhaseManifold, _RotationManifold, _KamManifold):
            return self._manifold(value, place)
        if type(value) is pd.DataFrame:
            return {"table": self._fields(value.to_dict("list"), place)}
        if isinstance(value, np.random.Generator):
            return {"generator": self._fields(value.bit_generator.state, place)}
        if isinstance(value, np.random.RandomState):
            return {"random_state": self._fields(value.get_state(legacy=False), place)}
        if hasattr(value, "__array__") or isinstance(value, range):
            array = np.asarray(value)
            if not array.dtype.hasobject:
                while place in self.arrays:
                    place += "+"
                self.arrays[place] = array
                return {"array": place}
            if array.ndim == 1 and all(isinstance(item, str) for item in array):
                return {"names": array.tolist()}
        raise ValueError(
            f"{place} cannot be saved without pickling: it is of type {type(value).__name__}. "
            "Numbers, text, arrays, and lists, tuples and dicts of them can be saved."
        )

    def _manifold(self, value: Any, place: str) -> dict[str, Any]:
        if type(value) is _KamManifold:
            return {"kam_manifold": self._fields({"point": value.point}, place)}
        if type(value) is _RotationManifold:
            fields = {"point": value.point, "image_shape": value.image_shape}
            return {"rotation_manifold": self._fields(fields, place)}
        fields = {"amplitudes": value.amplitudes, "shape": value.shape, "mean": value.mean}
        if value.channel_phases is not None:
            fields["channel_phases"] = value.channel_phases
        return {"manifold": self._fields(fields, place)}

    def _estimator(self, value: Any, place: str) -> dict[str, Any]:
        cls, parameters = type(value), value.get_params(deep=False)
        defaults = _defaults(cls)
        state = {name: item for name, item in vars(value).items() if name not in parameters}
        private = {PRIVATE_NAMES[name]: state.pop(name) for name in PRIVATE_NAMES if name in state}
        return {
            "class": cls.__name__,
            "built_in": _BUILT_IN.get(cls.__name__) is cls,
            "parameters": self._fields(parameters, place),
            "defaults": [
                n for n, item in parameters.items() if repr(item) == repr(defaults.get(n))
            ],
            "state": self._fields(state, place),
            "private": self._fields(private, place),
        }

    def _fields(self, fields: Mapping[str, Any], place: str) -> dict[str, Any]:
        prefix = f"{place}." if place else ""
        return {name: self.encode(value, prefix + name) for name, value in fields.items()}


class Decoder:
    """Undoes :class:`Encoder`. It builds mrakit's classes and the given ones, and imports none."""

    def __init__(self, load_array: Callable[[str], Array], classes: Iterable[type]) -> None:
        self._classes = {cls.__name__: cls for cls in classes}
        self._kinds: dict[str, Callable[[Any], Any]] = {
            "array": load_array,
            "dict": self._fields,
            "float": float,
            "generator": lambda fields: _generator(self._fields(fields)),
            "kam_manifold": lambda fields: _KamManifold(**self._fields(fields)),
            "manifold": lambda fields: PhaseManifold(**self._fields(fields)),
            "names": lambda names: np.array(names, dtype=object),
            "object": self._estimator,
            "rotation_manifold": lambda fields: _RotationManifold(**self._fields(fields)),
            "random_state": lambda fields: _random_state(self._fields(fields)),
            "table": lambda fields: pd.DataFrame(self._fields(fields)),
            "tuple": lambda items: tuple(self.decode(items)),
        }

    def decode(self, value: Any) -> Any:
        """Return the value that some JSON stands for."""
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if isinstance(value, dict):
            ((kind, content),) = value.items()
            return self._kinds[kind](content)
        return value

    def _fields(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(value) for name, value in fields.items()}

    def _estimator(self, saved: dict[str, Any]) -> Any:
        name = saved["class"]
        cls = (_BUILT_IN if saved["built_in"] else self._classes).get(name)
        if cls is None and saved["built_in"]:
            raise ReadError(f"this version of mrakit has no class {quoted(name)}. Upgrade it.")
        if cls is None:
            raise ReadError(
                f"the model uses {quoted(name)}, which is not one of mrakit's classes, and a file "
                "never holds code. Pass the class in Python: load_model(path, classes=[...])."
            )
        # A parameter that the file lacks keeps its default, which is how it behaved before it was
        # added. For the same reason one that the class lacks does no harm at its default.
        known, attributes = _defaults(cls), {key: own for own, key in PRIVATE_NAMES.items()}
        unknown = saved["parameters"].keys() - known.keys() - set(saved["defaults"])
        if unknown := unknown | (saved["private"].keys() - attributes.keys()):
            raise ReadError(
                f"the model needs {listed(map(quoted, sorted(unknown)))}, which this version of "
                f"{quoted(name)} lacks. Upgrade mrakit."
            )
        parameters = {key: item for key, item in saved["parameters"].items() if key in known}
        estimator = cls(**self._fields(parameters))
        private = {attributes[key]: item for key, item in saved["private"].items()}
        vars(estimator).update(self._fields(saved["state"] | private))
        if "gain_std_" in vars(estimator):  # A row model that is older than patterns has none.
            vars(estimator).setdefault("pattern_", None)
        return estimator


def _defaults(cls: type) -> dict[str, Any]:
    """Return the default of each of a class's parameters."""
    return {name: each.default for name, each in inspect.signature(cls).parameters.items()}


def _bit_generator(state: dict[str, Any]) -> np.random.BitGenerator:
    if state["bit_generator"] not in _BIT_GENERATORS:
        raise ReadError(f"random_state uses {quoted(state['bit_generator'])}, unknown to NumPy.")
    return getattr(np.random, state["bit_generator"])()


def _generator(state: dict[str, Any]) -> np.random.Generator:
    generator = np.random.Generator(_bit_generator(state))
    generator.bit_generator.state = state
    return generator


def _random_state(state: dict[str, Any]) -> np.random.RandomState:
    random_state = np.random.RandomState(_bit_generator(state))
    random_state.set_state(state)
    return random_state
