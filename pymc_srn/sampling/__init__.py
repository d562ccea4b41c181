"""`sample`: calibration, NUTS and the correction."""
