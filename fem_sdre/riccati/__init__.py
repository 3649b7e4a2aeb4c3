"""Every Riccati and Lyapunov solver, dense and low rank, with spectra and `lqr_gain`."""
