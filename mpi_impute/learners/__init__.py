"""General regression learners: gradient-boosted trees and a small neural network."""
