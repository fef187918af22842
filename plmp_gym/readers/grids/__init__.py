"""Reading a user's grid. Start at `grid`, which puts these stages together:

| stage | modules |
|---|---|
| A file or a name becomes a pandapower net. | `opening`, `formats`, `matlab`, `matpower` |
| Its tables are read cell by cell, so that a fault names its element. | `cells` |
| Each line, transformer and switch becomes a π circuit. | `branches`, `transformers` |
| The closed branches are traced into a tree from each supply. | `topology` |
| Loads, generators and shunts are put on their buses. | `elements` |
"""
