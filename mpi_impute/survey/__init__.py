"""Survey designs: from totals of scores to their covariance and degrees of freedom."""
