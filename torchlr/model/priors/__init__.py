"""Priors on the factors: a fixed ridge, or one Gaussian for each factor that is learned by variational Bayes."""
