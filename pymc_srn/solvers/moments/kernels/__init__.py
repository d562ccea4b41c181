"""The compiled moment filter, and its adjoint."""
