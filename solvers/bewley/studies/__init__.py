"""Tasks that solve an economy many times: sweeps, calibrations and estimates."""
