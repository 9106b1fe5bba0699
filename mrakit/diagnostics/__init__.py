"""Tell whether there is a signal at all, whether a model fits, and which details repeat."""

from mrakit._detection import SignalDetection
from mrakit.diagnostics._detection import detect_signal
from mrakit.diagnostics._half_sets import HalfSetAgreement, half_set_agreement
from mrakit.diagnostics._model_check import Finding, ModelCheck, check_model
from mrakit.estimators._verdict import Verdict

__all__ = [
    "Finding",
    "HalfSetAgreement",
    "ModelCheck",
    "SignalDetection",
    "Verdict",
    "check_model",
    "detect_signal",
    "half_set_agreement",
]
