"""One folder for each model: its design, engine, priors, results and estimator."""
