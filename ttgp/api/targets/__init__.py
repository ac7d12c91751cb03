"""From targets as files give them, with their masks, covariates and regions, to a prediction."""
