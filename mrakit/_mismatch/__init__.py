"""Test a fitted model against a sample of its rows, with no further fit.

``residuals`` draws what the model leaves of each row, which is white noise if the model is right.
``symptoms`` measures the ways in which it is not, and how much each would cost the answer.
"""
