"""Linear Gaussian models of latent fields: their parts, solvers and posterior."""
