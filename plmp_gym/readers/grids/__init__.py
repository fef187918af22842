"""From a pandapower grid to a `Feeder`: `opening` opens it safely, and `grid` reads it."""
