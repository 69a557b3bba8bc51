"""Running a model: the estimator, its two back ends, and the model folder."""
