"""What the planning policies share: a prosumer's market, put as the solvers take it."""
