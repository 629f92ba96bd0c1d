"""The command's exit codes other than 0. Scripts depend on them, so they do not change."""

BAD_INPUT = 2
"""The input cannot be used, and nothing was written."""
NOT_CONVERGED = 3
"""The results were written, but the fit did not converge."""
SAVED_ELSEWHERE = 4
"""The fit could not be saved where it was asked for. The message says where it is kept."""
OUR_FAULT = 70
"""A fault in jaxperc itself. The number is that of EX_SOFTWARE in sysexits.h."""
