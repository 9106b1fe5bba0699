"""Multireference alignment: recover one signal from many noisy, shifted copies of it."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from mrakit._version import __version__

if TYPE_CHECKING:
    from mrakit._ctf import CTF
    from mrakit.aligners import (
        Aligner,
        CircularAligner,
        ImageAligner,
        ProjectionAligner,
        RigidAligner,
        SubsampleAligner,
        WarpAligner,
        WindowAligner,
    )
    from mrakit.estimators import (
        AlignmentMixture,
        AngularSynchronization,
        AutoAlignment,
        BispectrumInversion,
        EmpiricalBayesAlignment,
        ExpectationMaximization,
        MomentConstrainedAlignment,
        OracleAverage,
        SemidefiniteAlignment,
        TemplateAlignment,
    )
    from mrakit.manifold import PhaseManifold

__all__ = [
    "CTF",
    "Aligner",
    "AlignmentMixture",
    "AngularSynchronization",
    "AutoAlignment",
    "BispectrumInversion",
    "CircularAligner",
    "EmpiricalBayesAlignment",
    "ExpectationMaximization",
    "ImageAligner",
    "MomentConstrainedAlignment",
    "OracleAverage",
    "PhaseManifold",
    "ProjectionAligner",
    "RigidAligner",
    "SemidefiniteAlignment",
    "SubsampleAligner",
    "TemplateAlignment",
    "WarpAligner",
    "WindowAligner",
    "__version__",
]


def __getattr__(name: str) -> Any:
    """Import a class or a submodule when it is first named, since that takes most of a second."""
    if name in __all__:
        home = {"PhaseManifold": "manifold", "CTF": "_ctf"}.get(name, "estimators")
        module = import_module(f"mrakit.{'aligners' if name.endswith('Aligner') else home}")
        return globals().setdefault(name, getattr(module, name))
    if name.isidentifier() and not name.startswith("_") and find_spec(f"mrakit.{name}"):
        return import_module(f"mrakit.{name}")
    raise AttributeError(f"module 'mrakit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
