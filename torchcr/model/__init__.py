"""The families of model, their parts and the simulator."""
