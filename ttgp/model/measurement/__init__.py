"""How the field was measured: on what scale, beside which covariates, and with how much noise."""
