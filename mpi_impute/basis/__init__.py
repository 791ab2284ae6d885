"""What is fitted: features, atoms, terms, and their normal equations."""
