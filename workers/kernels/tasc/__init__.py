"""A linear Gaussian state-space model of a panel, learned by EM."""
