"""The warnings that mrakit adds to scikit-learn's."""

__all__ = ["ModelMismatchWarning", "WeakSignalWarning"]


class ModelMismatchWarning(UserWarning):
    """The rows contradict the fitted model in a way that changes the answer or its error bars."""


class WeakSignalWarning(UserWarning):
    """The data cannot be told from pure noise, so the estimate may be a shape drawn from noise."""
