"""Fitted estimators, saved and loaded."""
