"""Laplace, NUTS and compiled code. It knows a log density, and nothing of what that models.

The unknowns are parameters and states. The states have a row for each period and a column for each
series, and a step leads from one period's state to the next. Sums are of the states' exponentials.
"""
