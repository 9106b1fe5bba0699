"""Multireference alignment: recover one signal from many noisy, shifted copies of it."""

from mrakit._version import __version__
from mrakit.aligners import (
    Aligner,
    CircularAligner,
    ImageAligner,
    RigidAligner,
    SubsampleAligner,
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
    "RigidAligner",
    "SemidefiniteAlignment",
    "SubsampleAligner",
    "TemplateAlignment",
    "WindowAligner",
    "__version__",
]
