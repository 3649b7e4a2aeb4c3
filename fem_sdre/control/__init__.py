"""Feedback laws (SDRE, LQR and model predictive control), and the controller around them."""
