"""The engine named "kronecker": preconditioned conjugate gradients and stochastic Lanczos quadrature.

Start at `engine`. The posterior is in `solution`, and under the Vecchia preconditioner in `kriged`.
"""
