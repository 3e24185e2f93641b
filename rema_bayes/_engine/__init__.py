"""The Laplace approximation, NUTS and compiling, for a log density of any model.

The engine knows nothing of what the density models. Its unknowns are parameters and states. The
states have a row for each period and a column for each series, and a step leads from one period's
state to the next. A "sum" is a sum of the states' exponentials.

A panel is a set of series whose states may be linked within a period, and its members are those
series. A slot is a place in the padded vector of parameters.
"""
