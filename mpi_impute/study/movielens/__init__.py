"""The paper's real-data section: the mean rating of Pulp Fiction among all MovieLens users."""
