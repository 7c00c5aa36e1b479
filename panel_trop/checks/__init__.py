"""Refits that answer one question each, at the fit's own hyperparameters.

`leads` tests parallel trends and carryover, `placebo_tests` ranks the estimate among placebos,
`backdating` moves the treatment earlier, and `leave_one_out` drops a control. `subgroups`, `costs`
and `smearing` are the refits behind tables of `tidy`. `refit` holds what they share.
"""
