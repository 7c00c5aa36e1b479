"""Standard errors for any average of a fit's effects.

`choice` picks the ``cov_type``. Each is a `Method`, in `bootstrap`, `placebo` and `studentized`.
A fit's `variance` estimator runs a method's draws once, and reads every standard error from them.
"""
