"""KF, EKF and UKF."""
