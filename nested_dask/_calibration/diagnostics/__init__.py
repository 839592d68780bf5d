"""A convergence study: two fixed plans, plain and antithetic, and what their levels show."""
