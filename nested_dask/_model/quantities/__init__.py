"""What can be asked of X = E[F(Y, Z) | Y], one file for each kind of question."""
