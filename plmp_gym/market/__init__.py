"""The market: `clear` turns a case into a `Market`, from which everything else is derived.

| file or folder | job |
|---|---|
| `clearing.py` | `clear`: picks the method, and goes through the `cache.py`. |
| `units.py`, `network/` | What is steered, and the grid with its limits. |
| `solver/`, `reference/` | The fast method, and the literal model that checks it. |
| `ac_clearing.py`, `ac_gap.py` | Either method under AC power flow; what a linear model misses. |
| `diagnosis.py` | The errors and warnings for steps that cannot clear. |
| `solution.py`, `store.py` | What clearing finds, and its file. |
| `market.py` | `Market`, the public face of the next two rows. |
| `quantities.py`, `settlement.py` | Prices, flows and voltages as coefficients; payments. |
| `frames.py`, `export.py`, `polynomial.py` | Those as tables, CSV files and chaospy objects. |
| `envelope.py`, `loss_room.py` | Storage's operating envelopes, and their room for losses. |
| `sensitivity.py` | Storage's effect on prices. |
| `redispatch/`, `operation.py` | The real-time market, and the grid's state in real time. |
"""
