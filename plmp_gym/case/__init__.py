"""The `Case` that everything else uses: a feeder, a germ, demand and costs, as arrays."""
