"""A convergence study: two fixed plans, plain and antithetic, and a trial of a default run."""
